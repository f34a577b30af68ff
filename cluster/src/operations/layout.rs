//! How the volumes of a new version are kept.

use decide::Volume;
use decide::keeping::Adoption;
use por::{Geometry, Scheme, Spreading};

use crate::home::Config;

#[derive(Clone)]
pub(super) struct Layout {
    pub(super) scheme: Scheme,
    pub(super) parity: u8,
    pub(super) copies: u8,
    /// The shares that restore a volume, if it is spread.
    pub(super) needed: Option<u8>,
    pub(super) adoption: Option<Adoption>,
}

impl Layout {
    /// The most bytes in a volume that goes through the spool.
    pub(super) fn pack_size(&self, config: &Config) -> u64 {
        config.pack_size.min(self.scheme.largest_volume())
    }

    /// The most bytes in a volume of one large file.
    pub(super) fn volume_size(&self, config: &Config) -> u64 {
        config.volume_size.min(if self.needed.is_some() {
            self.pack_size(config)
        } else {
            self.scheme.largest_volume()
        })
    }

    pub(super) fn spread(&self, bytes: u64) -> Option<Spreading> {
        self.needed.map(|needed| Spreading { bytes, needed })
    }

    /// Of each replica of a volume of `bytes`.
    pub(super) fn geometry(&self, bytes: u64) -> Geometry {
        Geometry {
            bytes: self.spread(bytes).map_or(bytes, |spread| spread.share_bytes()),
            parity: self.parity,
        }
    }

    /// Whether an earlier volume is kept in just this way.
    pub(super) fn fits(&self, volume: &Volume) -> bool {
        let bytes = volume.whole().bytes;
        (
            volume.scheme,
            volume.copies,
            volume.geometry,
            volume.way.spreading(),
            volume.way.adoption(),
        ) == (
            self.scheme,
            self.copies,
            self.geometry(bytes),
            self.spread(bytes),
            self.adoption.as_ref(),
        )
    }
}
