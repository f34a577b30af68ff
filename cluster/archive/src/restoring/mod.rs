//! From volumes to files, folders and streams.

pub mod destination;
pub mod stage;
pub mod unpack;
