//! What each volume needs.

mod needs;
mod review;

pub use needs::{Need, Task, is_cut_off};
pub use review::{Review, Target};
