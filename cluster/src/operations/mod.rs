//! What the owner can ask for, a file for each. Every function takes the parts that it uses.

mod adopt;
mod audit;
mod choice;

mod full_audit;
mod get;
mod list;
mod new_version;
mod nodes;
mod orders;
mod put;
mod recover;
mod remove;
mod repair;
mod versions;

pub(crate) use adopt::adopt;
pub use adopt::{Adopt, AdoptSource, Adopted, At, Vanished};
pub(crate) use audit::audit;
pub use choice::{Wishes, with_inner};
pub use full_audit::FullAudit;
pub(crate) use full_audit::full_audit;
pub(crate) use get::get;
pub use get::{Get, Got};
pub use list::{Listing, VersionInfo};
pub(crate) use list::{files, versions};
pub use new_version::Stored;
pub use nodes::Caution;
pub(crate) use nodes::{
    add_node, is_receiving, remove_node, set_address, start_draining, stop_draining,
};
pub(crate) use orders::order;
pub(crate) use put::put;
pub use put::{Put, Source};
pub use recover::Recovered;
pub(crate) use recover::recover;
pub(crate) use remove::remove;
pub use remove::{Remove, Removed};
pub use repair::{Merges, Repair};
pub(crate) use repair::{is_short, repair};
pub use versions::View;
pub(crate) use versions::{catch_up, require_archive};
