//! Compares what a node holds with the catalog, which may be old, or one of several.
//!
//! A survey deletes no replica. One that the catalog does not know is imported, or reported if its
//! manifest cannot be read.

mod import;
mod listing;
mod outcome;
mod records;
mod surveyor;

pub(crate) use outcome::Survey;
pub(crate) use surveyor::{Manner, NODES_AT_ONCE, Surveyor};
