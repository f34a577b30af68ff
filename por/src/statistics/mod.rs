//! What a count of right and wrong answers says about a replica.

pub mod hypothesis;
pub(crate) mod interval;
pub(crate) mod wald;
