//! An upload to a bucket that can be resumed.
//!
//! The chunks of a multipart upload cannot be read, so could not be proven. When an upload breaks off,
//! its parts are therefore completed as they stand. An object cannot grow either, so the next attempt
//! copies what it retains into new multipart uploads, which replace the objects when they end.

use std::io;

use super::draft::BucketDraft;
use super::object::BucketObject;
use crate::store::backend::{Draft, Kept, Object};

/// Dropping it leaves the objects as they were.
pub(super) struct KeptObjects(pub(super) BucketDraft);

/// It is empty once it has been committed.
struct ResumedDraft(Option<BucketDraft>);

impl Kept for KeptObjects {
    fn open(&self, part: &str) -> io::Result<Box<dyn Object>> {
        let replica = self.0.replica();
        let client = replica.client().clone();
        let key = client.part_key(replica.place, part);
        Ok(Box::new(BucketObject { client, key }))
    }

    fn retain(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        self.0.append(part, bytes)
    }

    fn go_on(self: Box<Self>) -> io::Result<Box<dyn Draft>> {
        Ok(Box::new(ResumedDraft(Some(self.0))))
    }
}

impl Draft for ResumedDraft {
    fn append(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        let draft = self.0.as_mut().ok_or(io::ErrorKind::NotFound)?;
        draft.append(part, bytes)
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        self.0
            .iter()
            .try_for_each(BucketDraft::delete_other_parts)?;
        let draft = self.0.take().ok_or(io::ErrorKind::NotFound)?;
        Box::new(draft).commit()
    }
}

impl Drop for ResumedDraft {
    fn drop(&mut self) {
        if let Some(draft) = &mut self.0
            && let Err(error) = draft.complete_parts()
        {
            tracing::warn!("cannot keep an upload that broke off: {error}");
        }
    }
}
