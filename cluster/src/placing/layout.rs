//! How the volumes of a new version are kept.

use archive::storing::Packing;
use common::{Error, Result};
use decide::Volume;
use decide::keeping::Way;
use decide::policy::Policy;
use por::{Geometry, Scheme};

use crate::home::Config;
use crate::keeping::keeper;

#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) scheme: Scheme,
    pub(crate) parity: u8,
    pub(crate) copies: u8,
    pub(crate) way: Way,
}

impl Layout {
    pub(crate) fn of(volume: &Volume) -> Layout {
        Layout {
            scheme: volume.scheme,
            parity: volume.geometry.parity,
            copies: volume.copies,
            way: volume.way.clone(),
        }
    }

    pub(crate) fn packing(&self, config: &Config) -> Packing {
        let largest = self.scheme.largest_volume();
        keeper(&self.way).packing(Packing {
            pack_size: config.pack_size.unwrap_or(config.volume_size).min(largest),
            spool_size: config.spooled_size().min(largest),
            volume_size: config.volume_size.min(largest),
            members: None,
        })
    }

    /// Of each replica of a volume of `bytes`.
    pub(crate) fn geometry(&self, bytes: u64) -> Geometry {
        Geometry {
            bytes: self.way.keeping().replica_bytes(bytes),
            parity: self.parity,
        }
    }

    /// Whether an earlier volume is kept in just this way.
    pub(crate) fn fits(&self, volume: &Volume) -> bool {
        let bytes = volume.whole().bytes;
        volume.scheme == self.scheme
            && volume.copies == self.copies
            && volume.geometry == self.geometry(bytes)
            && volume.way == self.way.for_data(bytes)
    }

    /// Fails if a volume of `bytes` could not be coded, or not be audited.
    pub(crate) fn check(&self, policy: &Policy, bytes: u64) -> Result<()> {
        let scheme = self.scheme;
        if bytes > scheme.largest_volume() {
            let message = format!("the list of files is too long for a volume under {scheme}");
            return Err(Error::refused(message).hint("choose another --scheme"));
        }

        let geometry = self.geometry(bytes);
        let round = policy.rules(scheme, geometry).round_length();
        if scheme.is_precomputed() && scheme.budget(geometry, 0, round) < 3 * round {
            let message =
                format!("a round would take {round} challenges, and {scheme} has too few for that");
            return Err(Error::usage(message).hint("use more --parity, or another --scheme"));
        }
        Ok(())
    }
}
