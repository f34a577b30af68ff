//! The nodes, as this process reaches them.

mod connections;
mod plain_files;
mod remote;
mod uploading;

pub(crate) use connections::Fleet;
pub(crate) use remote::{NodeResult, Parcel, Passes, Patience, Reading, Remote, Shelf, Shelved};
pub(crate) use uploading::Uploading;
