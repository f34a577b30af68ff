//! What a node has done since it started.

use std::sync::atomic::AtomicU64;

#[derive(Debug, Default)]
pub struct Stats {
    pub challenges: AtomicU64,
    pub denials: AtomicU64,
    /// Connections from keys that are not on the list.
    pub strangers: AtomicU64,
    pub bytes_received: AtomicU64,
    pub bytes_sent: AtomicU64,
}
