//! The mathematics, through the crate's public interface.

mod bench;
mod bounds;
mod extraction;
mod format;
mod outer;
mod statistics;
