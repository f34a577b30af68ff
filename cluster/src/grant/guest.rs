//! The third party's side of a grant.

use std::path::Path;

use catalog::Tx;
use common::{Doing, Error, Result};
use data_encoding::BASE64;
use decide::Volume;
use por::{Geometry, Key};
use snapshot::Time;
use wire::PeerId;

use super::format::{FORMAT, Granted, PURPOSE, Signed, Terms};
use crate::fleet::Passes;
use crate::home::Home;
use crate::keys::Keys;

/// A grant whose signature has been checked.
pub struct Grant {
    pub owner: PeerId,
    terms: Terms,
}

impl Grant {
    pub fn read(path: &Path) -> Result<Grant> {
        let refused = |why: &str| {
            Error::refused(format!("{} {why}", path.display()))
                .hint("ask the owner for a new one from `holdfast grant`")
        };

        let bytes = std::fs::read(path).doing(|| format!("read {}", path.display()))?;
        let signed: Signed = serde_json::from_str(&wire::text::decode(&bytes))
            .map_err(|_| refused("is not a grant, or is cut short"))?;
        if signed.holdfast_grant != FORMAT {
            return Err(refused("was written by a later version").hint("upgrade holdfast"));
        }

        let signature = BASE64
            .decode(signed.signature.as_bytes())
            .unwrap_or_default();
        if !signed
            .owner
            .signed(PURPOSE, signed.terms.to_string().as_bytes(), &signature)
        {
            return Err(refused("was changed after it was signed"));
        }

        let terms: Terms =
            serde_json::from_value(signed.terms).map_err(|_| refused("cannot be read"))?;
        if terms.expires < Time::now() {
            return Err(refused(&format!("expired at {}", terms.expires)));
        }
        Ok(Grant {
            owner: signed.owner,
            terms,
        })
    }

    /// `home` is asked for its key only if the grant names a guest.
    pub(crate) fn keys(&self, home: &Home) -> Result<Keys> {
        let mut keys = match self.terms.guest {
            Some(guest) => keys_of(guest, home)?,
            None => Keys::new(Key::new(wire::random())),
        };

        for granted in &self.terms.replicas {
            keys.granted
                .insert(granted.replica.id, self.public_key(granted)?);
        }
        Ok(keys)
    }

    fn public_key(&self, granted: &Granted) -> Result<Vec<u8>> {
        let volumes = &self.terms.volumes;
        let volume = volumes
            .iter()
            .find(|volume| volume.id == granted.replica.volume);
        let Some(volume) = volume.filter(|_| volumes.iter().all(can_be_granted)) else {
            return Err(impossible());
        };

        let key = decode(&granted.public_key)?;
        match por::Replica::from_public_key(volume.scheme, volume.geometry, &key) {
            Some(_) => Ok(key),
            None => Err(impossible()),
        }
    }

    pub(crate) fn passes(&self) -> Passes {
        let replicas = self.terms.replicas.iter();
        replicas
            .map(|granted| (granted.replica.id, granted.pass.clone()))
            .collect()
    }

    /// Fills an empty catalog with all that is granted.
    pub(crate) fn enter(&self, tx: &mut Tx) -> Result<()> {
        for node in &self.terms.nodes {
            tx.save_node(node)?;
        }
        for volume in &self.terms.volumes {
            tx.add_volume(volume)?;
        }
        for version in &self.terms.versions {
            tx.add_version(version)?;
        }
        for granted in &self.terms.replicas {
            tx.add_replica(&granted.replica, decode(&granted.manifest)?, &[])?;
        }
        Ok(())
    }
}

fn keys_of(guest: PeerId, home: &Home) -> Result<Keys> {
    let keys = Keys::new(home.key()?);
    if keys.identity().id() != guest {
        return Err(Error::refused(format!("this grant is for {guest} alone"))
            .hint("use the home that has that key"));
    }
    Ok(keys)
}

fn can_be_granted(volume: &Volume) -> bool {
    volume.geometry.bytes <= 2 * Geometry::MAX_BYTES
        && Geometry::PARITIES.contains(&volume.geometry.parity)
        && volume.scheme.is_public()
        && volume.keeping().hides_its_files()
}

fn decode(text: &str) -> Result<Vec<u8>> {
    BASE64.decode(text.as_bytes()).map_err(|_| impossible())
}

fn impossible() -> Error {
    Error::refused("the grant describes a replica that cannot exist")
        .hint("ask the owner for a new one")
}
