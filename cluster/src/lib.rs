//! The owner's side of Holdfast: the catalog, `put` and `get`, audits, repairs, and the actors
//! that keep them going. [`Owner`] is the way in; its methods block.

mod actors;
mod assembly;
mod audit;
mod background;
mod doctor;
mod fleet;
#[cfg(fuzzing)]
pub mod fuzz;
mod gate;
mod grant;
mod home;
mod keeping;
mod keys;
mod ladder;
mod operations;
mod owner;
mod placing;
mod reading;
mod removal;
mod retrieval;
mod scrubbing;
mod sealed;
mod survey;
mod syncing;
mod transfer;
mod view;
mod workshop;

pub use actors::Auditor;
pub use archive::exclude::{Exclude, Pattern, read_list};
pub use archive::restoring::Destination;
pub use common::{
    Bandwidth, Doing, Error, Fault, FleetFault, MachineFault, Observer, Result, Silent, UserFault,
};
pub use decide::Setup;
pub use decide::ladder::Method;
pub use decide::retention::{Keep, Removal, Span};
pub use doctor::{Finding, Severity, examine_home};
pub use grant::Grant;
pub use home::{Config, Home, settings};
pub use keeping::DamagedFile;
pub use operations::{
    Adopt, AdoptSource, Adopted, At, Caution, FullAudit, Get, Merges, Put, Remove, Removed, Repair,
    Source, Stored, Vanished, VersionInfo, View, Wishes, with_inner,
};
pub use owner::Owner;
pub use syncing::Synced;
