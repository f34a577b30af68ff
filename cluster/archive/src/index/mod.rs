//! The index of a version: what is in it, and where each file's bytes lie. docs/format.md has its
//! stored forms.

mod entry;
pub mod footprint;
mod members;
pub mod paged;
mod piece;
mod spooled;
mod stored;
mod version_1;

pub use entry::{
    Contents, Device, Entry, Fingerprint, Index, Inode, Item, Skip, Special, Stamp, Xattr, as_path,
    in_order, is_within,
};
pub use members::Members;
pub use piece::{Piece, PieceHash, PieceKey};
pub use spooled::{Cursor, SpooledEntries};
pub use stored::{decode, encode, is_sound, of_a_plain_file, outline};
