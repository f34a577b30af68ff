//! From files, folders and streams to volumes.

pub mod mounts;
pub mod producer;
