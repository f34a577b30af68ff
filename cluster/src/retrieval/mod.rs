//! Gets bytes back from replicas that all hold the same ones, and records what that shows of them.

mod attempt;
mod gleaning;
mod probing;
mod ranges;
mod rungs;
mod search;
mod source;
mod together;

pub(crate) use attempt::Retrieval;
pub(crate) use gleaning::glean;
pub(crate) use ranges::{IfDamaged, Taken, read_ranges};
pub(crate) use search::Search;
pub(crate) use source::Gaps;
