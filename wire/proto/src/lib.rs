//! How owners and nodes name each other, and what they say. Nothing here opens a socket, so the
//! crates that must not know the network can still speak of nodes and replicas.

mod checkup;
mod codec;
mod error;
mod export;
mod id;
mod identity;
pub mod keyfile;
pub mod limits;
mod message;
mod mirror;
mod pass;
mod place;
pub mod text;
mod ticket;

pub use checkup::{BucketSettings, Checkup, ExportCheckup, Right, WithheldRight};
pub use codec::{decode, encode, to_body};
pub use error::Error;
pub use export::{
    Export, FileInfo, FileKind, FolderPage, IfPresent, Makeup, MirrorFile, MirrorFolder, Traits,
    is_covered, is_partial, partial_name,
};
pub use id::{Id, Target, fill_random, random};
pub use identity::{Identity, PeerId};
pub use message::{Denial, GuestRequest, Reason, Reply, Request};
pub use mirror::{Amiss, FilePage, Member, Mirror, is_plain};
pub use pass::{Pass, Terms};
pub use place::{BucketPlace, Place, SftpPlace};
pub use ticket::{Address, Ticket};
