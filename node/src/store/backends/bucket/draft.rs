//! Writes a new replica, its large parts as multipart uploads.

use std::collections::{HashMap, VecDeque};
use std::{io, mem};

use object_store::multipart::{MultipartStore, PartId};
use tokio::task::JoinHandle;
use wire::limits;

use super::cleanup::{UNFINISHED, UnfinishedReplica};
use super::client::{Begun, Client};
use super::errors::to_io_error;
use crate::store::backend::Draft;

/// A store takes at most 10,000 chunks in one upload, of at least 5 MiB.
const CHUNK: usize = 8 << 20;
const _: () = assert!(CHUNK >= 5 << 20);
const _: () = assert!(limits::REPLICA_BLOCKS * por::BLOCK as u64 <= 10_000 * CHUNK as u64);
const CHUNKS_IN_FLIGHT: usize = 3;

pub(super) struct BucketDraft {
    parts: HashMap<String, Multipart>,
    replica: UnfinishedReplica,
}

/// One part of the replica. What S3 calls the parts of its upload are chunks here.
#[derive(Default)]
struct Multipart {
    /// `None` until the first chunk is full.
    upload: Option<Begun>,
    buffer: Vec<u8>,
    sending: VecDeque<JoinHandle<object_store::Result<PartId>>>,
    sent: Vec<PartId>,
}

impl BucketDraft {
    pub(super) fn new(replica: UnfinishedReplica) -> BucketDraft {
        BucketDraft {
            parts: HashMap::new(),
            replica,
        }
    }

    pub(super) fn replica(&self) -> &UnfinishedReplica {
        &self.replica
    }

    /// Deletes what an earlier attempt wrote and this one has not.
    pub(super) fn delete_other_parts(&self) -> io::Result<()> {
        let client = self.replica.client();
        for object in client.list_parts(self.replica.place)? {
            let name = object.location.filename().unwrap_or_default();
            if name != UNFINISHED && !self.parts.contains_key(name) {
                client.delete(&object.location)?;
            }
        }
        Ok(())
    }

    /// Makes an object of each part, with as much as has reached the store.
    pub(super) fn complete_parts(&mut self) -> io::Result<()> {
        for (name, mut part) in self.parts.drain() {
            part.complete(&self.replica, &name)?;
        }
        Ok(())
    }
}

impl Draft for BucketDraft {
    fn append(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let part = self.parts.entry(name.to_owned()).or_default();
        part.buffer.extend_from_slice(bytes);

        if part.buffer.len() >= CHUNK {
            let upload = part.begin(&mut self.replica, name)?;
            part.send_chunk(&self.replica, name, upload);
            part.wait_for_chunks(self.replica.client(), CHUNKS_IN_FLIGHT)?;
        }
        Ok(())
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        self.complete_parts()?;
        self.replica.finish()
    }
}

impl Multipart {
    /// Begins the upload, unless that is done.
    fn begin(&mut self, replica: &mut UnfinishedReplica, name: &str) -> io::Result<Begun> {
        if let Some(upload) = &self.upload {
            return Ok(upload.clone());
        }

        let client = replica.client();
        let upload = client.begin_upload(&client.part_key(replica.place, name))?;
        self.upload = Some(upload.clone());
        replica.note_upload(name, &upload.id)?;
        Ok(upload)
    }

    /// Starts to send a chunk's worth of the buffer.
    fn send_chunk(&mut self, replica: &UnfinishedReplica, name: &str, upload: Begun) {
        let rest = self.buffer.split_off(CHUNK.min(self.buffer.len()));
        let chunk = mem::replace(&mut self.buffer, rest);
        if chunk.is_empty() {
            return;
        }

        let key = replica.client().part_key(replica.place, name);
        let number = self.sent.len() + self.sending.len();
        let request = async move {
            upload
                .writer
                .put_part(&key, &upload.id, number, chunk.into())
                .await
        };

        let task = replica.client().runtime.spawn(request);
        self.sending.push_back(task);
    }

    /// Waits until at most `in_flight` chunks are on their way.
    fn wait_for_chunks(&mut self, client: &Client, in_flight: usize) -> io::Result<()> {
        while self.sending.len() > in_flight
            && let Some(task) = self.sending.pop_front()
        {
            match client.runtime.block_on(task)? {
                Ok(chunk) => self.sent.push(chunk),
                Err(error) => {
                    self.drop_unsent();
                    return Err(to_io_error(error));
                }
            }
        }
        Ok(())
    }

    /// Nothing may follow a chunk that is missing.
    fn drop_unsent(&mut self) {
        self.buffer.clear();
        for task in self.sending.drain(..) {
            task.abort();
        }
    }

    fn complete(&mut self, replica: &UnfinishedReplica, name: &str) -> io::Result<()> {
        let client = replica.client();
        let key = client.part_key(replica.place, name);
        let Some(upload) = self.upload.clone() else {
            return client.put(&key, mem::take(&mut self.buffer));
        };

        self.send_chunk(replica, name, upload.clone());
        self.wait_for_chunks(client, 0)?;

        let chunks = mem::take(&mut self.sent);
        client.block_on(upload.writer.complete_multipart(&key, &upload.id, chunks))?;
        Ok(())
    }
}

impl Drop for Multipart {
    fn drop(&mut self) {
        self.drop_unsent();
    }
}
