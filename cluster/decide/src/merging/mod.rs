//! Keeps the cost of an archive in step with its data. Small volumes merge by tiers, as in a
//! log-structured tree, and those that are mostly dead are rewritten.
//!
//! `usage` says how much of each volume is live, `outlook` and `grouping` which ones are to become one,
//! and `blueprint` where each byte goes.

mod blueprint;
mod grouping;
mod leftovers;
mod outlook;
mod recoding;
mod usage;

pub use blueprint::{Blueprint, Source, Span};
pub use grouping::Cause;
pub use outlook::{Obstacle, Outlook, Plan, Planner, Terms};
pub use recoding::{Survivor, to_recode};
pub use usage::{Live, Usage, fingerprint, needs_measuring};
