//! What the owner can ask for, a file for each. Every function takes the parts that it uses.

mod adopt;
mod audit;
mod get;
mod list;
mod new_version;
mod put;
mod remove;
mod repair;
mod versions;

pub(crate) use adopt::adopt;
pub use adopt::{Adopt, At};
pub(crate) use audit::audit;
pub(crate) use get::get;
pub use get::{Get, Got};
pub use list::{Listing, VersionInfo};
pub(crate) use list::{files, versions};
pub use new_version::Stored;
pub(crate) use put::put;
pub use put::{Put, Source};
pub(crate) use remove::remove;
pub use remove::{Remove, Removed};
pub use repair::Repair;
pub(crate) use repair::{is_short, repair};
pub use versions::View;
pub(crate) use versions::{catch_up, require_archive};
