//! Archives: turns files, folders and streams into volumes, and back.

mod adopt;
mod commit;
mod destination;
pub(crate) mod exclude;
mod get;
pub(crate) mod index;
mod indexes;
mod layout;
pub(crate) mod mirrored;
mod mounts;
pub(crate) mod own_files;
mod pack;
mod producer;
mod put;
mod remove;
mod tree;
mod unpack;
mod versions;
mod walk;
mod writer;

pub use adopt::{Adopt, At};
pub use get::{Destination, Get};
pub use put::{Put, Source, Stored};
pub use remove::Remove;
pub(crate) use remove::retire_superseded;
pub use versions::{VersionInfo, View};
