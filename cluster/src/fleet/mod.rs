//! The nodes, as this process reaches them.

mod connections;
mod remote;

pub(crate) use connections::Fleet;
pub(crate) use remote::{Parcel, Passes, Remote, Shelf, Shelved, Uploading};
