//! The keys that derive from the master key.

use std::collections::HashMap;

use archive::index::PieceKey;
use decide::{Located, Volume};
use por::{Geometry, Key, OuterCode, Resealing, Scheme, Seed};
use serde::Serialize;
use wire::{Id, Identity};

pub(crate) struct Keys {
    master: Key,
    /// For a third party: the public keys of the replicas that it may audit.
    pub(crate) granted: HashMap<Id, Vec<u8>>,
}

impl Keys {
    pub(crate) fn new(master: Key) -> Keys {
        Keys {
            master,
            granted: HashMap::new(),
        }
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::new(&self.master)
    }

    /// The code of a volume, or of one `share` of it.
    pub(crate) fn outer_code(
        &self,
        volume: Id,
        share: Option<u8>,
        geometry: Geometry,
    ) -> OuterCode {
        let key = self.master.derive("volume", &volume.0);
        match share {
            Some(number) => OuterCode::new(&key.derive("share", &[number]), geometry),
            None => OuterCode::new(&key, geometry),
        }
    }

    /// The code of a volume's own bytes, whether or not it is spread.
    pub(crate) fn whole_code(&self, volume: &Volume) -> OuterCode {
        self.outer_code(volume.id, None, volume.whole())
    }

    pub(crate) fn code_of(&self, located: &Located) -> OuterCode {
        self.outer_code(
            located.volume.id,
            located.replica.share_number(),
            located.volume.geometry,
        )
    }

    /// `secret` is what the catalog keeps under a scheme whose keys do not all derive from ours.
    pub(crate) fn replica(
        &self,
        id: Id,
        resealings: &[Resealing],
        scheme: Scheme,
        geometry: Geometry,
        secret: Vec<u8>,
    ) -> por::Replica {
        let public = self
            .granted
            .get(&id)
            .and_then(|key| por::Replica::from_public_key(scheme, geometry, key));
        public.unwrap_or_else(|| {
            let key = self.master.derive("replica", &id.0);
            por::Replica::resealed(scheme, &key, resealings, geometry, secret)
        })
    }

    pub(crate) fn of(&self, located: &Located, secret: Vec<u8>) -> por::Replica {
        let Located {
            replica, volume, ..
        } = located;
        let keyed = self.replica(
            replica.id,
            &replica.resealings,
            volume.scheme,
            volume.geometry,
            secret,
        );
        keyed.in_the_clear(volume.blocks_in_place())
    }

    pub(crate) fn pieces(&self, archive: &str) -> PieceKey {
        PieceKey(self.master.derive("piece hashes", archive.as_bytes()))
    }

    pub(crate) fn manifest(&self, replica: Id) -> Key {
        self.master.derive("manifest", &replica.0)
    }

    /// Seals a record.
    pub(crate) fn record(&self, record: Id) -> Key {
        self.master.derive("record", &record.0)
    }

    /// Records that say the same have the same id, on every node and from every home.
    pub(crate) fn record_id(&self, contents: &[u8]) -> Id {
        self.keyed_id("record ids", contents)
    }

    /// Stands in the catalog for something that has the names of files in it.
    pub(crate) fn label(&self, contents: &impl Serialize) -> Id {
        let contents = serde_json::to_vec(contents).expect("labels always serialize");
        self.keyed_id("labels", &contents)
    }

    fn keyed_id(&self, purpose: &str, contents: &[u8]) -> Id {
        let mut id = [0; 16];
        let mut hasher = self.master.derive(purpose, &[]).hasher();
        hasher.update(contents).finalize_xof().fill(&mut id);
        Id(id)
    }

    /// Seals the list of the files in an unfinished volume.
    pub(crate) fn unfinished(&self, volume: Id) -> Key {
        self.master.derive("unfinished", &volume.0)
    }

    /// Whether these are a third party's, who may do nothing but challenge.
    pub(crate) fn are_a_guests(&self) -> bool {
        !self.granted.is_empty()
    }

    /// The seed of a batch of challenges. The catalog holds only `batch`, so reading the catalog
    /// tells nothing about challenges to come.
    pub(crate) fn challenges(&self, batch: Id) -> Seed {
        Seed(*self.master.derive("challenges", &batch.0).expose())
    }
}
