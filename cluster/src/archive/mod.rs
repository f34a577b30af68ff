//! Archives: turns files, folders and streams into volumes, and back.

mod get;
pub(crate) mod index;
mod pack;
mod put;
mod tree;
mod unpack;
mod versions;
mod writer;

pub use get::{Destination, Get, Got};
pub use put::{Put, Source, Stored};
pub use versions::{Removal, Removed, VersionInfo};
