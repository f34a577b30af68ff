//! The prover: a QUIC server over a store of replicas. It never sees an owner's secret.

mod calls;
mod challenges;
mod disk;
mod drill;
mod error;
mod folder;
#[cfg(fuzzing)]
pub mod fuzz;
mod guests;
mod local;
mod read_ahead;
mod requests;
mod server;
mod stats;
mod store;
mod transfer;

pub use drill::Fault;
pub use error::Error;
pub use local::{IfEmpty, LocalStores, identify};
pub use server::{Node, Options};
pub use wire::Export;
