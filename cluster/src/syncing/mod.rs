//! `adopt --sync`: brings writable mirrors up to date with a version, as plain files.
//!
//! `plan` compares a mirror with the version and with the `history` before it. `copying` writes what is
//! lacking, data first. Once the version is proven there, `pruning` sets aside what it no longer has, and
//! removes that.

mod copying;
mod history;
mod plan;
mod pruning;
mod syncer;

pub(crate) use copying::Origin;
pub use syncer::Synced;
pub(crate) use syncer::Syncer;
