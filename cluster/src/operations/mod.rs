//! Archives: turns files, folders and streams into volumes, and back.

mod adopt;
mod get;
mod indexes;
mod list;
mod new_version;
mod put;
mod remove;
mod repair;
mod versions;

pub(crate) use adopt::adopt;
pub use adopt::{Adopt, At};
pub(crate) use get::get;
pub use get::{Get, Got};
pub use list::{Listing, VersionInfo};
pub(crate) use list::{files, versions};
pub use new_version::Stored;
pub(crate) use put::put;
pub use put::{Put, Source};
pub use remove::Remove;
pub(crate) use remove::retire_superseded;
pub use repair::Repair;
pub use versions::View;
pub(crate) use versions::{catch_up, require_archive};
