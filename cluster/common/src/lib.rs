//! What the crates of the owner's side share. It knows no node, no database and no network.

mod bandwidth;
mod error;
mod fault;
mod footprint;
mod job;
mod lanes;
mod names;
mod patience;
mod shutdown;
mod version;

pub use bandwidth::{Bandwidth, Throttle};
pub use error::{Doing, Error, Result};
pub use fault::{CatalogFault, Fault, FleetFault, MachineFault, SourceFault, UserFault};
pub use footprint::{FileCount, Footprint, Use, unite};
pub use job::{Job, Meter, Observer, Silent};
pub use lanes::{FILES_AT_ONCE, in_lanes};
pub use names::{Named, check_name, likely, some_paths};
pub use patience::{Awaited, Patience, Stake};
pub use shutdown::Shutdown;
pub use version::{
    Attributes, Content, Coverage, Mount, PageList, Rhythm, Shrink, Single, Version,
};
