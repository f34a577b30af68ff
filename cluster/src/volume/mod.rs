//! Moves one volume: codes it, uploads it, and gets it back.

mod download;
mod encode;
mod oracle;
pub(crate) mod rescue;
mod retrieve;
mod upload;

pub(crate) use download::{Download, parcels};
pub(crate) use encode::{Coded, Sink};
pub(crate) use oracle::NodeOracle;
pub use retrieve::Method;
pub(crate) use retrieve::{Retrieval, retrieve};
pub(crate) use upload::{Precomputing, Upload};
