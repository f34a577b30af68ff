//! What `put` and `adopt` share: stores the volumes of one new version, and then the version.
//!
//! Until the version is entered, its volumes are marked unfinished. They do not count, and if
//! this process dies they are swept.

mod commit;
mod draft;
mod layout;
mod reuse;
mod sink;

pub use draft::Stored;
pub(crate) use draft::{Draft, Maker, NewVersion, candidates, write_version};
pub(crate) use layout::Layout;
