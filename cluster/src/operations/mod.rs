//! Archives: turns files, folders and streams into volumes, and back.

mod adopt;
mod get;
mod indexes;
mod new_version;
mod put;
mod remove;
mod repair;
mod versions;

pub(crate) use adopt::adopt;
pub use adopt::{Adopt, At};
pub use get::{Destination, Get};
pub use new_version::Stored;
pub(crate) use put::put;
pub use put::{Put, Source};
pub use remove::Remove;
pub(crate) use remove::retire_superseded;
pub use repair::Repair;
pub use versions::{VersionInfo, View};
