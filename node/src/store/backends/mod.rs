//! The kinds of store. Each implements [`Backend`](super::Backend).

mod bucket;
mod files;

pub(crate) use bucket::{Bucket, Credentials};
pub(crate) use files::{Files, write_new};
