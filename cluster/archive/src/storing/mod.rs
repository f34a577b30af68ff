//! From files, folders and streams to volumes, which a [`VolumeSink`] takes.

mod chunker;
mod cutting;
mod earlier;
mod indexing;
mod known;
mod large_file;
mod listed;
mod mounts;
mod old_files;
mod open_file;
mod pack;
mod packer;
mod packing;
mod producer;
mod segments;
mod single;
mod sink;
mod walk;
mod writer;

pub use earlier::{Earlier, StoredFile, is_untouched};
pub use listed::{Elsewhere, store_listed};
pub use packing::{MemberLimits, Packing};
pub use producer::Producer;
pub use single::{store_file, store_stream};
pub use sink::{Carries, Input, Label, VolumeSink};
pub use walk::store_folder;
pub use writer::Writer;
