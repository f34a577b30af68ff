//! Writes a new replica, its large parts as multipart uploads.

use std::collections::{HashMap, VecDeque};
use std::fs;
use std::io::{self, Write};

use object_store::ObjectStoreExt;
use object_store::multipart::{MultipartStore, PartId};
use tokio::task::JoinHandle;
use wire::limits;

use super::cleanup::{UNFINISHED, Unsettled};
use super::client::plainly;
use crate::store::backend::Draft;

/// A store takes at most 10,000 parts, of at least 5 MiB.
const PART: usize = 8 << 20;
const _: () =
    assert!(PART >= 5 << 20 && limits::REPLICA_BLOCKS * por::BLOCK as u64 <= 10_000 * PART as u64);
const PARTS_IN_FLIGHT: usize = 2;

#[derive(Default)]
pub(super) struct Multipart {
    id: Option<String>,
    buffer: Vec<u8>,
    sending: VecDeque<JoinHandle<object_store::Result<PartId>>>,
    sent: Vec<PartId>,
}

pub(super) struct BucketDraft {
    pub(super) parts: HashMap<String, Multipart>,
    pub(super) unsettled: Unsettled,
}

impl Multipart {
    /// Sends a part's worth of the buffer, and waits until at most `in_flight` are on their way.
    fn send(&mut self, to: &mut Unsettled, name: &str, in_flight: usize) -> io::Result<String> {
        let (bucket, key) = (to.bucket.clone(), to.bucket.part(to.place, name));
        let id = self
            .id
            .clone()
            .map_or_else(|| bucket.wait(bucket.0.store.create_multipart(&key)), Ok)?;
        if self.id.replace(id.clone()).is_none() {
            let note = to
                .note
                .as_mut()
                .map_err(|error| io::Error::other(error.to_string()))?;
            writeln!(note, "{name} {id}").and_then(|()| note.sync_all())?;
        }
        let rest = self.buffer.split_off(PART.min(self.buffer.len()));
        let (bytes, number, upload) = (
            std::mem::replace(&mut self.buffer, rest),
            self.sent.len() + self.sending.len(),
            id.clone(),
        );
        if !bytes.is_empty() {
            self.sending
                .push_back(to.bucket.0.runtime.spawn(async move {
                    bucket
                        .0
                        .store
                        .put_part(&key, &upload, number, bytes.into())
                        .await
                }));
        }
        for sending in self
            .sending
            .drain(..self.sending.len().saturating_sub(in_flight))
        {
            self.sent
                .push(to.bucket.0.runtime.block_on(sending)?.map_err(plainly)?);
        }
        Ok(id)
    }
}

impl Drop for Multipart {
    fn drop(&mut self) {
        self.sending.iter().for_each(JoinHandle::abort);
    }
}

impl Draft for BucketDraft {
    fn append(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let part = self.parts.entry(name.to_owned()).or_default();
        part.buffer.extend_from_slice(bytes);
        if part.buffer.len() >= PART {
            part.send(&mut self.unsettled, name, PARTS_IN_FLIGHT)
                .map(drop)
        } else {
            Ok(())
        }
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        let (bucket, place) = (self.unsettled.bucket.clone(), self.unsettled.place);
        for (name, part) in &mut self.parts {
            if part.id.is_none() {
                bucket.put(&bucket.part(place, name), std::mem::take(&mut part.buffer))?;
            } else {
                let id = part.send(&mut self.unsettled, name, 0)?;
                bucket.wait(bucket.0.store.complete_multipart(
                    &bucket.part(place, name),
                    &id,
                    std::mem::take(&mut part.sent),
                ))?;
            }
        }
        bucket.wait(bucket.0.store.delete(&bucket.part(place, UNFINISHED)))?;
        fs::remove_file(bucket.note(place))
    }
}
