//! From volumes, which a [`VolumeSource`] brings, to files, folders and streams.

mod access;
mod attributes;
mod checking;
mod destination;
mod draft;
mod existing;
mod fetching;
mod outcome;
mod restorer;
mod selection;
mod source;
mod spot;
mod stream;
mod tree;

pub use outcome::{Failure, Restored, Shortfall};
pub use restorer::{Destination, Restorer};
pub use selection::{Selection, as_in_an_index};
pub use source::{Take, VolumeSource};
pub use stream::write_to_stream;
