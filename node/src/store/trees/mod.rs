//! Files by their paths, at some place: in a folder, on an SFTP server or behind rclone. A bucket is a
//! [`Tree`] too. Exports are read and written through it, and so are the replicas on a server.

mod beneath;
mod child;
mod folder;
mod rclone;
mod sftp;
mod tree;
mod walk;

pub(crate) use folder::Folder;
pub(crate) use rclone::Rclone;
pub(crate) use sftp::Sftp;
pub(crate) use tree::{NewFile, Tree, as_path, as_text, write_whole};
