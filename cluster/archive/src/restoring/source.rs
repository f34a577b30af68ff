//! All that restoring asks of whoever keeps the volumes.

use std::ops::Range;

use common::Result;
use por::Medium;
use proto::Id;

use crate::spool::Spool;

/// Is given the place of a range in a list, and bytes that nothing vouches for. Says if they are right.
pub type Take<'a> = &'a mut dyn FnMut(usize, &[u8]) -> Result<bool>;

/// Brings the volumes of one version, by the ids that it names.
pub trait VolumeSource {
    /// It fails if the volume is not known.
    fn length(&self, volume: Id) -> Result<u64>;

    /// Gives `take` one of `ranges` after another, as far as that goes without the whole volume. They
    /// are sorted by where they begin. Says how many were taken.
    fn read_ranges(&mut self, volume: Id, ranges: &[Range<u64>], take: Take) -> Result<usize>;

    /// Succeeds only once the volume's hash has matched. After a failure, `into` may have a part.
    fn fetch(&mut self, volume: Id, into: &dyn Medium) -> Result<()>;

    /// Whether `data` has the volume's hash.
    fn has_bytes(&self, volume: Id, data: &dyn Medium) -> Result<bool>;

    /// On a disk that has room for the volume, if one has.
    fn spool_for(&self, volume: Id) -> Result<Spool>;
}
