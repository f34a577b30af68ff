//! Moves the blocks of one volume: codes and uploads them, downloads them, and asks for answers.

mod download;
mod encode;
pub(crate) mod hashing;
mod oracle;
mod parts;
mod placer;
pub(crate) mod rescue;
mod upload;

pub(crate) use download::{ALL_PATCHES, Download, parcels};
pub(crate) use encode::{Coded, Sink};
pub(crate) use oracle::NodeOracle;
pub(crate) use parts::Transfers;
pub(crate) use placer::{NewVolume, Placer};
pub(crate) use upload::{Placed, Precomputing, Upload};
