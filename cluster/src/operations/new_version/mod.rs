//! What `put` and `adopt` share: stores the volumes of one new version, and then the version.
//!
//! Until the version is entered, its volumes are marked unfinished. They do not count, and if
//! this process dies they wait a while for the next put of the archive, and are then swept.

mod commit;
mod draft;
mod ending;

mod reuse;

pub use draft::Stored;
pub(crate) use draft::{Draft, Maker, NewVersion, candidates, write_version};
