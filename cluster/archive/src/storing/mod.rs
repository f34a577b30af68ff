//! From files, folders and streams to volumes, which a [`VolumeSink`] takes.

mod earlier;
mod file;
mod mounts;
mod pack;
mod producer;
mod sink;
mod stream;
mod walk;
mod writer;

pub use earlier::Earlier;
pub use file::store_file;
pub use producer::Producer;
pub use sink::{Carries, Input, VolumeSink};
pub use stream::store_stream;
pub use walk::store_folder;
pub use writer::{MemberLimits, Packing, Writer};
