//! The index of a version: what is in it, and where each file's bytes lie. docs/format.md has its
//! stored forms.

mod entry;
pub mod footprint;
mod members;
mod piece;
mod stored;
mod version_1;

pub use entry::{
    Contents, Device, Entry, Fingerprint, Index, Inode, Item, Moment, Skip, Special, Stamp, Xattr,
    as_path, is_within,
};
pub use members::Members;
pub use piece::{Piece, PieceHash, PieceKey};
pub use stored::{decode, encode, of_a_plain_file, outline};
