//! From volumes, which a [`VolumeSource`] brings, to files, folders and streams.

mod attributes;
mod destination;
mod restorer;
mod selection;
mod source;
mod stage;
mod unpack;

pub use restorer::{Destination, Restorer};
pub use selection::Selection;
pub use source::VolumeSource;
pub use unpack::Losses;
