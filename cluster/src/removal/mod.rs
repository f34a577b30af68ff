//! Marks versions as removed, as far as `decide::retention` allows. The gate frees them later.

mod indexes;
mod marking;
mod superseded;

pub(crate) use indexes::StoredIndexes;
pub use marking::Kept;
pub(crate) use marking::{mark_versions, sift};
pub(crate) use superseded::{
    is_all_healthy, retire_all_superseded, retire_superseded, superseding_versions,
};
