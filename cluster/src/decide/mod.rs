//! The decisions: when to challenge, what a result means, what to repair and where to.
//!
//! Each is a plain function or state machine that is given the time. Nothing here waits, reads
//! or sends, so a year of a fleet can be simulated in a test.

pub(crate) mod evidence;
pub(crate) mod gate;
pub(crate) mod holdings;
pub(crate) mod placement;
pub(crate) mod plan;
pub(crate) mod retention;
pub(crate) mod rules;
pub(crate) mod schedule;
#[cfg(test)]
mod simulation;
