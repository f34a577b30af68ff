//! Carries out audits: sends what the evidence draws, and records what comes back.

mod record;
mod round;
mod visit;

pub(crate) use round::{audit_all, round};
pub(crate) use visit::{Pace, Visit, visit};
