//! Moves the blocks of one volume: codes and uploads them, downloads them, and asks for answers.

mod delivery;
mod download;
mod encode;
mod folds;
pub(crate) mod hashing;
mod new_volume;
mod opening;
mod oracle;
mod parts;
mod placer;
mod plain_mirror;
mod precomputing;
mod proof;
pub(crate) mod rescue;
mod setbacks;
mod swarming;
mod upload;

pub(crate) use delivery::{Attempt, Delivery, Errand, Placed};
pub(crate) use download::{ALL_PATCHES, Download, parcels};
pub(crate) use encode::{Coded, Expecting, Sink};
pub(crate) use folds::{Fold, folds};
pub(crate) use new_volume::{Holder, Milestone, NewVolume};
pub(crate) use oracle::NodeOracle;
pub(crate) use parts::Transfers;
pub(crate) use placer::{Placer, Wanted};
pub(crate) use plain_mirror::{NewFile, PlainMirror, Take, reason_of};
pub(crate) use precomputing::Precomputing;
pub(crate) use swarming::{Arrival, Swarming};
pub(crate) use upload::{Opening, Upload};
