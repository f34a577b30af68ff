//! The decisions: when to challenge, what a result means, what to repair and where to.
//!
//! Each is a plain function or state machine that is given the time. Nothing here waits, reads
//! or sends, so a year of a fleet can be simulated in a test.
//!
//! The records that decisions are about are stored as JSON, in the catalog and in manifests. A new
//! field needs a default, so that older records still open.

pub mod evidence;
#[cfg(test)]
mod fixtures;
pub mod gate;
pub mod holdings;
pub mod incident;
pub mod inventory;
pub mod keeping;
pub mod ladder;
pub mod ledger;
pub mod map;
pub mod merging;
mod node;
pub mod placement;
pub mod plan;
pub mod policy;
pub mod pruning;
mod replica;
pub mod retention;
pub mod schedule;
pub mod scrub;
#[cfg(test)]
mod simulation;
pub mod staleness;
pub mod swarm;
mod volume;

pub use node::{Condemnation, Contact, Node, Setup};
pub use replica::{Replica, Share};
pub use volume::{GRAIN, Located, Merger, Original, Volume};
