//! What the crates of the owner's side share. It knows no node, no database and no network.

mod error;
mod names;
mod version;

pub use error::{Doing, Error, Kind, Result};
pub use names::{check_name, likely};
pub use version::{Attributes, Content, Coverage, Mount, Shrink, Version};
