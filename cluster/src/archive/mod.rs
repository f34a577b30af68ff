//! Archives: turns files, folders and streams into volumes, and back.

mod adopt;
mod destination;
mod get;
pub(crate) mod index;
mod layout;
mod mounts;
mod own_files;
mod pack;
mod producer;
mod put;
mod tree;
mod unpack;
mod versions;
mod walk;
mod writer;

pub use adopt::{Adopt, At};
pub use get::{Destination, Get};
pub use put::{Put, Source, Stored};
pub use versions::{Removal, VersionInfo};
