//! Moves one volume: codes it, uploads it, and gets it back.

mod download;
mod encode;
pub(crate) mod hashing;
mod ladder;
pub(crate) mod mirror;
mod oracle;
mod parts;
pub(crate) mod rescue;
mod retrieve;
mod source;
mod upload;

pub(crate) use download::{ALL_PATCHES, Download, parcels};
pub(crate) use encode::{Coded, Sink, make_share};
pub(crate) use ladder::{retrieve, retrieve_like};
pub(crate) use oracle::NodeOracle;
pub(crate) use parts::Transfers;
pub(crate) use upload::{Placed, Precomputing, Upload};
