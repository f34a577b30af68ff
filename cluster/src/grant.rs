//! Lets a third party audit an archive that is stored under a public scheme.
//!
//! A grant is JSON with no secret in it. The owner's signature over its `terms` is SW's file tag:
//! it binds each replica's name, length and public key.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use catalog::{IfAbsent, Listed};
use common::{Content, Coverage, Doing, Error, Result, Version};
use data_encoding::BASE64;
use decide::holdings::Role;
use decide::{Node, Replica, Volume};
use por::Key;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use snapshot::Time;
use tokio::runtime::Handle;
use wire::{Pass, PeerId, Ticket};

use crate::home::{Config, Home};
use crate::keys::Keys;
use crate::owner::Owner;

const FORMAT: u32 = 1;
const PURPOSE: &str = "grant";

#[derive(Serialize, Deserialize)]
struct Signed {
    holdfast_grant: u32,
    owner: PeerId,
    /// Signed in compact form with sorted keys, so that its layout does not matter.
    terms: Value,
    signature: String,
}

#[derive(Serialize, Deserialize)]
struct Terms {
    expires: Time,
    guest: Option<PeerId>,
    nodes: Vec<Node>,
    versions: Vec<Version>,
    volumes: Vec<Volume>,
    replicas: Vec<Granted>,
}

#[derive(Serialize, Deserialize)]
struct Granted {
    replica: Replica,
    public_key: String,
    /// As it is sealed, so that the node can be asked to prove that it has it.
    manifest: String,
    pass: Pass,
}

/// A grant whose signature has been checked.
pub struct Grant {
    pub owner: PeerId,
    terms: Terms,
}

/// A grant tells nothing about the files.
fn without_names(version: Version) -> Version {
    Version { content: Content::Stream, coverage: Coverage::default(), ..version }
}

impl Owner {
    /// A grant for the replicas that `archive` has now. Only `guest` can use it, or else anyone who has it.
    pub fn grant(&self, archive: &str, guest: Option<PeerId>, lasting: Duration) -> Result<String> {
        let (identity, expires) = (self.keys.identity(), Time::now().plus(lasting));
        let terms = self.catalog.read(|tx| {
            tx.require_archive(archive, Listed::Kept)?;
            let mut versions = Vec::from_iter(tx.versions(archive)?.into_iter().map(without_names));
            let holdings = tx.holdings(archive)?;
            let mut volumes =
                Vec::from_iter(holdings.in_role(Role::Serving).map(|one| one.volume.clone()));
            let mut nodes = BTreeMap::new();
            let mut replicas = Vec::new();
            // A third party reads no data, so for it each version names the volumes that serve.
            for origin in versions.iter_mut().flat_map(|version| &mut version.volumes) {
                *origin = holdings.serving(*origin).map_or(*origin, |entry| entry.volume.id);
            }
            volumes.iter_mut().for_each(|volume| volume.stands_for.clear());

            if versions.iter().any(|version| version.adopted) {
                return Err(Error::failed(
                    "answers about an adopted folder would reveal its files, which are not \
                     encrypted",
                )
                .hint("store it with `holdfast put --scheme sw-public`"));
            }
            for volume in &volumes {
                for (located, _) in tx.replicas_of(volume.id)? {
                    let private = || {
                        Error::failed(format!(
                            "{} is stored under {}, whose audits need the owner's key",
                            volume.title(),
                            volume.scheme
                        ))
                        .hint(
                            "put it with `--scheme sw-public`, and remove the versions that \
                             `holdfast ls` shows under other schemes",
                        )
                    };
                    let public_key = BASE64.encode(
                        &self.keys.of(&located, Vec::new()).public_key().ok_or_else(private)?,
                    );
                    let terms = wire::Terms {
                        owner: identity.id(),
                        target: located.target(),
                        guest,
                        expires: expires.0 as u64 / 1000 + 1,
                    };
                    let (manifest, pass) = (
                        BASE64.encode(&tx.manifest(located.replica.id)?),
                        Pass::new(&identity, terms),
                    );
                    let Node { id, name, address, provider, .. } = located.node;
                    nodes.insert(id, Node::new(name, &Ticket { node: id, address }, provider));
                    replicas.push(Granted { replica: located.replica, public_key, manifest, pass });
                }
            }
            Ok(Terms {
                expires,
                guest,
                nodes: nodes.into_values().collect(),
                versions,
                volumes,
                replicas,
            })
        })?;
        let terms = serde_json::to_value(terms).map_err(Error::bug)?;
        let signature = BASE64.encode(&identity.sign(PURPOSE, terms.to_string().as_bytes()));
        serde_json::to_string(&Signed {
            holdfast_grant: FORMAT,
            owner: identity.id(),
            terms,
            signature,
        })
        .map_err(Error::bug)
    }
}

impl Grant {
    pub fn read(path: &Path) -> Result<Grant> {
        let refused = |why: &str| {
            Error::failed(format!("{} {why}", path.display()))
                .hint("ask the owner for a new one from `holdfast grant`")
        };
        let text =
            wire::text::decode(&std::fs::read(path).doing(|| format!("read {}", path.display()))?);
        let signed: Signed =
            serde_json::from_str(&text).map_err(|_| refused("is not a grant, or is cut short"))?;
        if signed.holdfast_grant != FORMAT {
            return Err(refused("was written by a later version").hint("upgrade holdfast"));
        }
        let signature = BASE64.decode(signed.signature.as_bytes()).unwrap_or_default();
        if !signed.owner.signed(PURPOSE, signed.terms.to_string().as_bytes(), &signature) {
            return Err(refused("was changed after it was signed"));
        }
        let terms: Terms =
            serde_json::from_value(signed.terms).map_err(|_| refused("cannot be read"))?;
        if terms.expires < Time::now() {
            return Err(refused(&format!("expired at {}", terms.expires)));
        }
        Ok(Grant { owner: signed.owner, terms })
    }

    /// Sets up, in the empty folder `scratch`, an owner that can do nothing but audit the granted
    /// replicas. `home` is asked for its key only if the grant names a guest.
    pub fn open(
        &self,
        home: &Home,
        scratch: &Path,
        config: Config,
        runtime: Handle,
    ) -> Result<Arc<Owner>> {
        let Terms { guest, nodes, versions, volumes, replicas, .. } = &self.terms;
        let mut keys =
            Keys::new(if guest.is_some() { home.key()? } else { Key::new(wire::random()) });
        if let Some(guest) = guest.filter(|&guest| guest != keys.identity().id()) {
            return Err(Error::failed(format!("this grant is for {guest} alone"))
                .hint("use the home that has that key"));
        }
        let invalid = || {
            Error::failed("the grant describes a replica that cannot exist")
                .hint("ask the owner for a new one")
        };
        let decode = |text: &str| BASE64.decode(text.as_bytes()).map_err(|_| invalid());
        let possible = |volume: &Volume| {
            volume.geometry.bytes <= 2 * por::Geometry::MAX_BYTES
                && por::Geometry::PARITIES.contains(&volume.geometry.parity)
                && volume.scheme.is_public()
                && volume.keeping().hides_its_files()
        };
        for Granted { replica, public_key, .. } in replicas {
            let volume = volumes
                .iter()
                .find(|volume| volume.id == replica.volume)
                .filter(|_| volumes.iter().all(possible));
            let key = decode(public_key)?;
            volume
                .and_then(|volume| {
                    por::Replica::from_public_key(volume.scheme, volume.geometry, &key)
                })
                .ok_or_else(invalid)?;
            keys.granted.insert(replica.id, key);
        }
        let passes =
            replicas.iter().map(|granted| (granted.replica.id, granted.pass.clone())).collect();
        let owner = Owner::assemble(
            Home::new(scratch),
            Config { catalog: None, ..config },
            keys,
            passes,
            runtime,
            IfAbsent::Create,
        )?;
        owner.catalog.write(|tx| {
            nodes.iter().try_for_each(|node| tx.save_node(node))?;
            volumes.iter().try_for_each(|volume| tx.add_volume(volume))?;
            versions.iter().try_for_each(|version| tx.add_version(version).map(drop))?;
            replicas.iter().try_for_each(|granted| {
                tx.add_replica(&granted.replica, decode(&granted.manifest)?, &[]).map(drop)
            })
        })?;
        Ok(owner)
    }
}
