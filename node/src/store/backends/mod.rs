//! The kinds of store. Each implements [`Backend`](super::Backend).

mod bucket;
mod files;
mod server;

pub(crate) use bucket::{Bucket, BucketTree, Credentials};
pub(crate) use files::{Files, write_new};
pub(crate) use server::Server;
