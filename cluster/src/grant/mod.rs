//! Lets a third party audit an archive that is stored under a public scheme.
//!
//! A grant is JSON with no secret in it. The owner's signature over its `terms` is SW's file tag:
//! it binds each replica's name, length and public key.

mod format;
mod guest;
mod issue;

pub use guest::Grant;
pub(crate) use issue::issue;
