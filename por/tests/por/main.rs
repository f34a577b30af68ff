//! The mathematics, through the crate's public interface.

mod bench;
mod bounds;
mod choosers;
mod conformance;
mod extraction;
mod format;
mod nearest;
mod outer;
mod resealing;
mod statistics;
