//! Replicas in an S3-compatible store: `PREFIX/replicas/OWNER/REPLICA/PART`.

mod account;
mod cleanup;
mod client;
mod draft;
mod errors;
mod kept;
mod object;
mod settings;
mod tree;

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;

pub(crate) use account::Credentials;
use cleanup::{Cleanup, Leftovers, UNFINISHED};
use client::Client;
use draft::BucketDraft;
use kept::KeptObjects;
use object::{BucketObject, LANES};
use object_store::ObjectMeta;
use object_store::path::Path;
use tokio::runtime::Handle;
pub(crate) use tree::BucketTree;
use wire::{BucketPlace, BucketSettings, Id, PeerId, limits};

use crate::store::backend::{
    Backend, Draft, Kept, Located, Object, Place, Site, StoredRecord, UnfinishedUpload,
};

pub(crate) struct Bucket {
    client: Arc<Client>,
    cleanup: Arc<Cleanup>,
    /// Of the uploads that can be resumed.
    resumable: Arc<Cleanup>,
}

impl Bucket {
    /// Its notes go below `dir`, in the node's own folder or in the owner's home.
    pub(crate) fn connect(
        place: &BucketPlace,
        credentials: Credentials,
        dir: &std::path::Path,
        node: PeerId,
        runtime: Handle,
    ) -> io::Result<Bucket> {
        let client = Arc::new(Client::connect(place, credentials, node, runtime)?);
        let cleanup = Cleanup::new(client.clone(), dir.join("incoming"), Leftovers::Erased)?;
        let resumable = Cleanup::new(client.clone(), dir.join("unfinished"), Leftovers::Kept)?;

        Ok(Bucket {
            client,
            cleanup: Arc::new(cleanup),
            resumable: Arc::new(resumable),
        })
    }

    /// For a look at a place whose id is not known yet.
    pub(crate) fn site(place: &BucketPlace, runtime: Handle) -> io::Result<Box<dyn Site>> {
        let unknown = PeerId([0; 32]);
        Ok(Box::new(Client::connect(
            place,
            Credentials::EnvironmentOrFile,
            unknown,
            runtime,
        )?))
    }

    /// Marks the prefix as this node's, unless it is another's.
    pub(crate) fn claim(&self) -> io::Result<()> {
        self.client.claim()
    }

    /// Cleans up what earlier uploads and deletions left. What fails is tried at the next sweep.
    pub(crate) fn sweep(&self) {
        self.cleanup.sweep();
    }

    fn client(&self) -> io::Result<&Client> {
        self.client.settle_prefix()?;
        Ok(&self.client)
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
        let replicas = self.client.list(&self.client()?.key("replicas"))?;
        let records = self.client.list(&self.client()?.key("records"))?;

        // Unfinished uploads are counted apart.
        let flags = replicas
            .iter()
            .filter(|part| part.location.filename() == Some(UNFINISHED));
        let unfinished = HashSet::<Option<Id>>::from_iter(flags.map(replica_of));
        let finished = replicas
            .iter()
            .filter(|part| !unfinished.contains(&replica_of(part)));

        let objects = finished.chain(&records);
        Ok(objects.map(|object| object.size).sum())
    }

    fn replicas(&self, owner: PeerId, after: Option<Id>) -> io::Result<Vec<Id>> {
        let client = self.client()?;
        let below = client.key(format_args!("replicas/{owner}"));
        let after = after.map(|replica| client.key(format_args!("replicas/{owner}/{replica}/~")));

        // A replica is known to be finished once the next one begins.
        let mut finished = Vec::new();
        let mut current = None;
        client.list_from(&below, after.as_ref(), |part| {
            let Some(replica) = replica_of(part) else {
                return true;
            };
            if current.replace(replica) != Some(replica) {
                if finished.len() == limits::PAGE {
                    return false;
                }
                finished.push(replica);
            }
            if part.location.filename() == Some(UNFINISHED) {
                finished.pop();
            }
            true
        })?;
        Ok(finished)
    }

    fn keeps_deleted(&self) -> io::Result<bool> {
        Ok(self.client.has_versions())
    }

    fn bucket_settings(&self) -> Option<BucketSettings> {
        Some(settings::ask(&self.client))
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        let objects = self.client()?.list_parts(place)?;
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
        Ok(self.object(self.client()?.part_key(place, part)))
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        let key = self.client()?.part_key(place, part);
        self.client.put(&key, bytes.to_vec())
    }

    fn link(&self, place: Place, part: &str, file: &Located) -> io::Result<()> {
        let client = self.client()?;
        match file {
            Located::Object { bucket, key }
                if bucket.bucket == client.place.bucket
                    && bucket.endpoint == client.place.endpoint
                    && bucket.profile == client.place.profile =>
            {
                client.copy(key, &client.part_key(place, part))
            }
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        self.check()?;
        self.sweep();

        let replica = self.cleanup.mark_unfinished(place)?;
        Ok(Box::new(BucketDraft::new(replica)))
    }

    fn kept(&self, place: Place) -> io::Result<Box<dyn Kept>> {
        self.check()?;
        self.sweep();

        let replica = self.resumable.mark_unfinished(place)?;
        Ok(Box::new(KeptObjects(BucketDraft::new(replica))))
    }

    fn unfinished(&self) -> io::Result<Vec<UnfinishedUpload>> {
        self.resumable.unfinished()
    }

    fn discard(&self, place: Place) -> io::Result<()> {
        self.resumable.erase_if_idle(place)
    }

    fn remove(&self, place: Place) -> io::Result<()> {
        self.check()?;
        let _unfinished = self.cleanup.mark_unfinished(place)?;
        self.cleanup.erase(place)
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let below = self.client()?.key(format_args!("records/{owner}"));
        let objects = self.client.list(&below)?;
        Ok(objects.iter().filter_map(stored_record).collect())
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        Ok(self.object(self.client()?.record_key(owner, record)))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        self.check()?;
        let key = self.client.record_key(owner, record);
        self.client.put(&key, bytes.to_vec())
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        self.client
            .delete(&self.client()?.record_key(owner, record))
    }
}
