//! Replicas in an S3-compatible store: `PREFIX/replicas/OWNER/REPLICA/PART`.

mod cleanup;
mod client;
mod draft;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use cleanup::{Cleanup, UNFINISHED};
use client::Client;
pub(crate) use client::Credentials;
use draft::BucketDraft;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
use tokio::runtime::Handle;
use wire::{Id, PeerId};

use crate::store::backend::{Backend, Draft, Object, Place, StoredRecord};

/// Ranged requests at once, for one challenge.
const LANES: usize = 16;

pub(crate) struct Bucket {
    client: Arc<Client>,
    cleanup: Arc<Cleanup>,
}

impl Bucket {
    pub(crate) fn connect(
        url: &str,
        credentials: Credentials,
        notes: PathBuf,
        node: PeerId,
        runtime: Handle,
    ) -> io::Result<Bucket> {
        let client = Arc::new(Client::connect(url, credentials, node, runtime)?);
        let cleanup = Arc::new(Cleanup::new(client.clone(), notes)?);
        Ok(Bucket { client, cleanup })
    }

    /// Marks the prefix as this node's, unless it is another's.
    pub(crate) fn claim(&self) -> io::Result<()> {
        self.client.claim()
    }

    /// Cleans up what earlier uploads and deletions left. What fails is tried at the next sweep.
    pub(crate) fn sweep(&self) {
        self.cleanup.sweep();
    }

    fn object(&self, key: Path) -> Box<dyn Object> {
        let client = self.client.clone();
        Box::new(BucketObject { client, key })
    }
}

/// The replica that a part belongs to.
fn replica_of(part: &ObjectMeta) -> Option<Id> {
    let folder = part.location.as_ref().rsplit('/').nth(1)?;
    folder.parse().ok()
}

fn stored_record(object: &ObjectMeta) -> Option<StoredRecord> {
    Some(StoredRecord {
        id: object.location.filename()?.parse().ok()?,
        bytes: object.size,
    })
}

impl Backend for Bucket {
    fn check(&self) -> io::Result<()> {
        self.client.check()
    }

    fn lanes(&self) -> usize {
        LANES
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        Ok(None)
    }

    fn used_bytes(&self) -> io::Result<u64> {
        let replicas = self.client.list(&self.client.key("replicas"))?;
        let records = self.client.list(&self.client.key("records"))?;

        let objects = replicas.iter().chain(&records);
        Ok(objects.map(|object| object.size).sum())
    }

    fn replicas(&self, owner: PeerId) -> io::Result<Vec<Id>> {
        let below = self.client.key(format_args!("replicas/{owner}"));

        let mut finished: BTreeMap<Id, bool> = BTreeMap::new();
        for part in self.client.list(&below)? {
            if let Some(replica) = replica_of(&part) {
                let is_finished = finished.entry(replica).or_insert(true);
                *is_finished &= part.location.filename() != Some(UNFINISHED);
            }
        }

        finished.retain(|_, is_finished| *is_finished);
        Ok(finished.into_keys().collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        let objects = self.client.list_parts(place)?;
        let parts: Vec<String> = objects
            .iter()
            .filter_map(|object| object.location.filename())
            .map(str::to_owned)
            .collect();

        if parts.is_empty() || parts.iter().any(|part| part == UNFINISHED) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(parts)
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        Ok(self.object(self.client.part_key(place, part)))
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        let key = self.client.part_key(place, part);
        self.client.put(&key, bytes.to_vec())
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        self.sweep();

        let replica = self.cleanup.mark_unfinished(place)?;
        Ok(Box::new(BucketDraft::new(replica)))
    }

    fn remove(&self, place: Place) -> io::Result<()> {
        let _unfinished = self.cleanup.mark_unfinished(place)?;
        self.cleanup.erase(place)
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let below = self.client.key(format_args!("records/{owner}"));
        let objects = self.client.list(&below)?;
        Ok(objects.iter().filter_map(stored_record).collect())
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        Ok(self.object(self.client.record_key(owner, record)))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        let key = self.client.record_key(owner, record);
        self.client.put(&key, bytes.to_vec())
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        self.client.delete(&self.client.record_key(owner, record))
    }
}

struct BucketObject {
    client: Arc<Client>,
    key: Path,
}

impl Object for BucketObject {
    /// One ranged request. `get_ranges` would merge it with its neighbours, and read megabytes.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let BucketObject { client, key } = self;
        let range = offset..offset + buffer.len() as u64;

        let bytes = match client.block_on(client.s3.get_range(key, range)) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(error),
            Err(error) => {
                // A range that begins past the end is an error like any other to the client.
                let is_past_end = client.head(key)?.size <= offset;
                return if is_past_end { Ok(0) } else { Err(error) };
            }
        };

        let length = bytes.len().min(buffer.len());
        buffer[..length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }
}
