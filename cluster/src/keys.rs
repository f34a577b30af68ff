//! The keys that derive from the master key.

use por::{Geometry, Key, OuterCode, Scheme, Seed};
use wire::{Id, Identity};

use crate::model::Located;

pub(crate) struct Keys(Key);

impl Keys {
    pub(crate) fn new(master: Key) -> Keys {
        Keys(master)
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::new(&self.0)
    }

    pub(crate) fn outer_code(&self, volume: Id, geometry: Geometry) -> OuterCode {
        OuterCode::new(&self.0.derive("volume", &volume.0), geometry)
    }

    pub(crate) fn replica(&self, id: Id, scheme: Scheme, geometry: Geometry) -> por::Replica {
        por::Replica::new(scheme, &self.0.derive("replica", &id.0), geometry)
    }

    pub(crate) fn of(&self, located: &Located) -> por::Replica {
        self.replica(located.replica.id, located.volume.scheme, located.volume.geometry)
    }

    pub(crate) fn manifest(&self, replica: Id) -> Key {
        self.0.derive("manifest", &replica.0)
    }

    /// The seed of a batch of challenges. The catalog holds only `batch`, so reading the catalog
    /// tells nothing about challenges to come.
    pub(crate) fn challenges(&self, batch: Id) -> Seed {
        Seed(*self.0.derive("challenges", &batch.0).expose())
    }
}
