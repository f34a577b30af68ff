//! Has new volumes placed on nodes, and goes on from what an interrupted run has left.

mod ending;
mod layout;
mod leftovers;
mod sink;

pub(crate) use ending::Ending;
pub(crate) use layout::Layout;
pub(crate) use leftovers::Leftovers;
pub(crate) use sink::{Merge, NodeSink};
