//! The catalog as others see it: a snapshot of now, and a report on a span of time.

mod archives;
mod costs;
mod nodes;
mod parity;
mod providers;
mod report;
mod status;

pub(crate) use report::report;
pub(crate) use status::{snapshot, snapshot_with_history};
