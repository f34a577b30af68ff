//! Archives: turns files, folders and streams into volumes, and back.

mod adopt;
mod commit;
mod get;
mod indexes;
mod layout;
mod pack;
mod put;
mod remove;
mod repair;
mod versions;
mod walk;
mod writer;

pub use adopt::{Adopt, At};
pub use get::{Destination, Get};
pub use put::{Put, Source, Stored};
pub use remove::Remove;
pub(crate) use remove::retire_superseded;
pub use repair::Repair;
pub use versions::{VersionInfo, View};
