//! Moves the blocks of one volume: codes and uploads them, downloads them, and asks for answers.

mod download;
mod encode;
pub(crate) mod hashing;
mod oracle;
mod parts;
pub(crate) mod rescue;
mod upload;

pub(crate) use download::{ALL_PATCHES, Download, parcels};
pub(crate) use encode::{Coded, Sink, make_share};
pub(crate) use oracle::NodeOracle;
pub(crate) use parts::Transfers;
pub(crate) use upload::{Placed, Precomputing, Upload};
