//! Replicas in an S3-compatible store: `PREFIX/replicas/OWNER/REPLICA/PART`.

mod cleanup;
mod client;
mod draft;

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};

use cleanup::UNFINISHED;
pub(crate) use client::Bucket;
use draft::BucketDraft;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
use wire::{Id, PeerId};

use super::backend::{Backend, Draft, Object, Place, StoredRecord};

/// Ranged requests at once, for one challenge.
const LANES: usize = 16;

impl Backend for Bucket {
    fn check(&self) -> io::Result<()> {
        let found = self.wait(async { self.0.store.get(&self.key("store")).await?.bytes().await });
        match found
            .map_err(|error| io::Error::other(format!("its bucket does not answer: {error}")))?
        {
            found if found == self.0.marker.as_bytes() => Ok(()),
            _ => Err(io::Error::other(
                "its prefix in the bucket belongs to another node",
            )),
        }
    }

    fn lanes(&self) -> usize {
        LANES
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        Ok(None)
    }

    fn used_bytes(&self) -> io::Result<u64> {
        let replicas = self.list(&self.key("replicas"))?;
        let records = self.list(&self.key("records"))?;
        Ok(replicas
            .iter()
            .chain(&records)
            .map(|object| object.size)
            .sum())
    }

    fn replicas(&self, owner: PeerId) -> io::Result<Vec<Id>> {
        let mut finished: BTreeMap<Id, bool> = BTreeMap::new();
        for object in self.list(&self.key(format_args!("replicas/{owner}")))? {
            let replica = object
                .location
                .as_ref()
                .rsplit('/')
                .nth(1)
                .and_then(|name| name.parse().ok());
            replica.into_iter().for_each(|replica| {
                *finished.entry(replica).or_insert(true) &=
                    object.location.filename() != Some(UNFINISHED)
            });
        }
        Ok(finished
            .into_iter()
            .filter_map(|(replica, finished)| finished.then_some(replica))
            .collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        let parts = Vec::from_iter(
            self.list(&self.part(place, ""))?
                .iter()
                .filter_map(|object| object.location.filename().map(str::to_owned)),
        );
        if parts.is_empty() || parts.iter().any(|part| part == UNFINISHED) {
            Err(ErrorKind::NotFound.into())
        } else {
            Ok(parts)
        }
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        Ok(Box::new((self.clone(), self.part(place, part))))
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        self.put(&self.part(place, part), bytes.to_vec())
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        self.sweep();
        Ok(Box::new(BucketDraft {
            parts: HashMap::new(),
            unsettled: self.unsettle(place)?,
        }))
    }

    fn remove(&self, place: Place) -> io::Result<()> {
        self.unsettle(place)
            .and_then(|_unsettled| self.erase(place))
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let record = |object: &ObjectMeta| {
            Some(StoredRecord {
                id: object.location.filename()?.parse().ok()?,
                bytes: object.size,
            })
        };
        let objects = self.list(&self.key(format_args!("records/{owner}")))?;
        Ok(objects.iter().filter_map(record).collect())
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        Ok(Box::new((self.clone(), self.record(owner, record))))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        self.put(&self.record(owner, record), bytes.to_vec())
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        self.wait(self.0.store.delete(&self.record(owner, record)))
    }
}

impl Object for (Bucket, Path) {
    /// One ranged request. `get_ranges` would merge it with its neighbours, and read megabytes.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let (bucket, key) = self;
        let bytes = match bucket.wait(
            bucket
                .0
                .store
                .get_range(key, offset..offset + buffer.len() as u64),
        ) {
            // A range that begins past the end is an error like any other to the client.
            Err(error)
                if error.kind() != ErrorKind::NotFound
                    && bucket.wait(bucket.0.store.head(key))?.size <= offset =>
            {
                return Ok(0);
            }
            bytes => bytes?,
        };
        let length = bytes.len().min(buffer.len());
        buffer[..length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }
}
