//! Turns files, folders and streams into volumes, and back. It knows no node and no catalog.

pub mod exclude;
mod holes;
pub mod index;
pub mod media;
mod own_files;
pub mod repository;
pub mod restoring;
pub mod source_errors;
pub mod spool;
pub mod staging;
pub mod storing;
mod xattrs;

pub use own_files::{Own, OwnFiles, OwnPaths};
