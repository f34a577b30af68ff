//! Tells others how the fleet stands: metrics, alerts and reports, all made from snapshots.

pub mod alerts;
pub mod http;
pub mod metrics;
pub mod report;
