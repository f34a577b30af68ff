//! The owner's side of a grant.

use std::collections::BTreeMap;
use std::time::Duration;

use catalog::{Catalog, Listed, Tx};
use common::{Content, Coverage, Error, Result, Version};
use data_encoding::BASE64;
use decide::holdings::{Holdings, Role};
use decide::{Located, Node, Volume};
use snapshot::Time;
use wire::{Identity, Pass, PeerId, Ticket};

use super::format::{FORMAT, Granted, PURPOSE, Signed, Terms};
use crate::keys::Keys;

struct Issuer<'a> {
    keys: &'a Keys,
    identity: Identity,
    guest: Option<PeerId>,
    expires: Time,
}

/// A grant for the replicas that `archive` has now. Only `guest` can use it, or else anyone who has it.
pub(crate) fn issue(
    catalog: &Catalog,
    keys: &Keys,
    archive: &str,
    guest: Option<PeerId>,
    lasting: Duration,
) -> Result<String> {
    let expires = Time::now().plus(lasting);
    let issuer = Issuer {
        keys,
        identity: keys.identity(),
        guest,
        expires,
    };

    let terms = catalog.read(|tx| issuer.terms(tx, archive))?;
    issuer.sign(&terms)
}

/// A third party learns nothing about the files. It reads no data either, so for it a version
/// names the volumes that serve.
fn for_a_guest(version: Version, holdings: &Holdings) -> Version {
    let serving = |&name| {
        holdings
            .holder(&version, name)
            .map_or(name, |entry| entry.volume.id)
    };
    let volumes = version.volumes.iter().map(serving).collect();

    Version {
        content: Content::Stream,
        coverage: Coverage::default(),
        outline: None,
        single: None,
        pages: None,
        volumes,
        ..version
    }
}

fn needs_the_key(volume: &Volume) -> Error {
    let message = format!(
        "{} is stored under {}, whose audits need the owner's key",
        volume.title(),
        volume.scheme
    );
    Error::refused(message).hint(
        "put it with `--scheme sw-public`, and remove the versions that `holdfast ls` shows under \
         other schemes",
    )
}

impl Issuer<'_> {
    fn terms(&self, tx: &mut Tx, archive: &str) -> Result<Terms> {
        tx.require_archive(archive, Listed::Kept)?;
        let versions = tx.versions(archive)?;
        if versions.iter().any(|version| version.adopted) {
            let message =
                "answers about an adopted folder would reveal its files, which are not encrypted";
            return Err(
                Error::refused(message).hint("store it with `holdfast put --scheme sw-public`")
            );
        }

        let holdings = tx.holdings(archive)?;
        let mut volumes = Vec::new();
        let mut replicas = Vec::new();
        let mut nodes = BTreeMap::new();
        for entry in holdings.in_role(Role::Serving) {
            volumes.push(Volume {
                stands_for: Vec::new(),
                merged: None,
                ..entry.volume.clone()
            });

            for (located, _) in tx.replicas_of(entry.volume.id)? {
                if located.node.address.is_a_place() {
                    let message = format!(
                        "{} is in a store with no node, which only you can audit",
                        located.title()
                    );
                    return Err(Error::refused(message)
                        .hint("put it on nodes that run `holdfast serve`, with --on"));
                }
                replicas.push(self.grant_replica(tx, &located)?);

                let Node {
                    id,
                    name,
                    address,
                    provider,
                    ..
                } = located.node;
                nodes.insert(id, Node::new(name, &Ticket { node: id, address }, provider));
            }
        }

        Ok(Terms {
            expires: self.expires,
            guest: self.guest,
            nodes: nodes.into_values().collect(),
            versions: versions
                .into_iter()
                .map(|one| for_a_guest(one, &holdings))
                .collect(),
            volumes,
            replicas,
        })
    }

    fn grant_replica(&self, tx: &mut Tx, located: &Located) -> Result<Granted> {
        let Some(public_key) = self.keys.of(located, Vec::new()).public_key() else {
            return Err(needs_the_key(&located.volume));
        };
        let terms = wire::Terms {
            owner: self.identity.id(),
            target: located.target(),
            guest: self.guest,
            expires: self.expires.0 as u64 / 1000 + 1,
        };

        Ok(Granted {
            replica: located.replica.clone(),
            public_key: BASE64.encode(&public_key),
            manifest: BASE64.encode(&tx.manifest(located.replica.id)?),
            pass: Pass::new(&self.identity, terms),
        })
    }

    fn sign(&self, terms: &Terms) -> Result<String> {
        let terms = serde_json::to_value(terms).map_err(Error::bug)?;
        let signature = self.identity.sign(PURPOSE, terms.to_string().as_bytes());

        let signed = Signed {
            holdfast_grant: FORMAT,
            owner: self.identity.id(),
            terms,
            signature: BASE64.encode(&signature),
        };
        serde_json::to_string(&signed).map_err(Error::bug)
    }
}
