//! Carries out audits: sends what the evidence draws, and records what comes back.

mod ask;
mod challenger;
mod draw;
mod heard;
mod record;
mod turns;

pub(crate) use challenger::{Challenger, ReplicaAt, Visit};
pub(crate) use draw::Pace;
