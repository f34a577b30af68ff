//! All that restoring asks of whoever keeps the volumes.

use common::Result;
use por::Medium;

/// Brings the volumes of one version. A `slot` counts through the version's list of them.
pub trait VolumeSource {
    /// It fails if the volume is not known.
    fn length(&self, slot: u32) -> Result<u64>;

    /// Succeeds only once the volume's hash has matched. After a failure, `into` may have a part.
    fn fetch(&mut self, slot: u32, into: &dyn Medium) -> Result<()>;
}
