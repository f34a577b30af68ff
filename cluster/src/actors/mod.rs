//! The auditor: a supervisor, a verifier for each node, and a coordinator for each incident.
//!
//! The actors only keep time and hand out work. Network work runs on the owner's runtime, and
//! coding, disk and database work on its blocking threads, so a panic there ends no actor.

mod auditor;
mod backoff;
mod coordinator;
mod parts;
mod scan;
mod scrubs;
mod supervisor;
mod verifier;
mod watch;

pub use auditor::Auditor;
pub(crate) use parts::{AuditorParts, Heartbeat};
