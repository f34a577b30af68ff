//! Replicas in an S3-compatible store: `PREFIX/replicas/OWNER/REPLICA/PART`.
//!
//! A store cannot rename, so a replica that is being written or deleted has an `unfinished`
//! object beside its parts, and does not count. A note in the node's own folder, with the ids of
//! its multipart uploads, lets whatever a crash or an outage leaves be cleaned up later.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use wire::{Id, PeerId, limits};

use super::backend::{Backend, Draft, Object, Place, StoredRecord, marker};

const UNFINISHED: &str = "unfinished";
/// A store takes at most 10,000 parts, of at least 5 MiB.
const PART: usize = 8 << 20;
const _: () =
    assert!(PART >= 5 << 20 && limits::REPLICA_BLOCKS * por::BLOCK as u64 <= 10_000 * PART as u64);
const PARTS_IN_FLIGHT: usize = 2;
/// Ranged requests at once, for one challenge.
const LANES: usize = 16;

struct Inner {
    store: AmazonS3,
    prefix: Path,
    runtime: Handle,
    marker: String,
    notes: PathBuf,
    /// Replicas that this process is writing or deleting.
    busy: Mutex<HashSet<Place>>,
}

#[derive(Clone)]
pub(crate) struct Bucket(Arc<Inner>);

/// Only "not found" says anything about the data. The store's own words are left out, since they
/// can quote the signed request.
fn plainly(error: object_store::Error) -> io::Error {
    match error {
        object_store::Error::NotFound { .. } => ErrorKind::NotFound.into(),
        object_store::Error::PermissionDenied { .. }
        | object_store::Error::Unauthenticated { .. } => {
            io::Error::other("the store denies access")
        }
        other => io::Error::other(
            other
                .to_string()
                .split('<')
                .next()
                .unwrap_or_default()
                .to_owned(),
        ),
    }
}

impl Bucket {
    /// The keys, the region and the endpoint come from the usual `AWS_` variables.
    pub(crate) fn connect(
        url: &str,
        instance_credentials: bool,
        notes: PathBuf,
        node: PeerId,
        runtime: Handle,
    ) -> io::Result<Bucket> {
        let named = url
            .strip_prefix("s3://")
            .map(|rest| rest.split_once('/').unwrap_or((rest, "")))
            .filter(|(name, _)| !name.is_empty());
        let (name, prefix) =
            named.ok_or_else(|| io::Error::other("a store is named s3://BUCKET/PREFIX"))?;
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(5),
            ..RetryConfig::default()
        };
        let builder = AmazonS3Builder::from_env()
            .with_bucket_name(name)
            .with_retry(retry);
        // Without keys the client would ask the cloud's metadata address, unbidden.
        if builder
            .get_config_value(&AmazonS3ConfigKey::AccessKeyId)
            .is_none()
            && !instance_credentials
        {
            return Err(io::Error::other(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add --instance-credentials",
            ));
        }
        let plain_http = builder
            .get_config_value(&AmazonS3ConfigKey::Endpoint)
            .is_some_and(|endpoint| endpoint.starts_with("http://"));
        let store = if plain_http {
            builder.with_allow_http(true)
        } else {
            builder
        }
        .build()
        .map_err(plainly)?;
        fs::create_dir_all(&notes)?;
        Ok(Bucket(Arc::new(Inner {
            store,
            prefix: prefix.into(),
            runtime,
            marker: marker(node),
            notes,
            busy: Mutex::default(),
        })))
    }

    fn wait<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.0.runtime.block_on(request).map_err(plainly)
    }

    fn key(&self, below: impl std::fmt::Display) -> Path {
        format!("{}/{below}", self.0.prefix).into()
    }

    fn part(&self, place: Place, part: &str) -> Path {
        self.key(format_args!(
            "replicas/{}/{}/{part}",
            place.owner, place.replica
        ))
    }

    fn record(&self, owner: PeerId, record: Id) -> Path {
        self.key(format_args!("records/{owner}/{record}"))
    }

    fn put(&self, key: &Path, bytes: Vec<u8>) -> io::Result<()> {
        self.wait(self.0.store.put(key, bytes.into())).map(drop)
    }

    fn list(&self, below: &Path) -> io::Result<Vec<ObjectMeta>> {
        self.wait(self.0.store.list(Some(below)).try_collect())
    }

    /// Marks the prefix as this node's, unless it is another's.
    pub(crate) fn claim(&self) -> io::Result<()> {
        match self.wait(self.0.store.head(&self.key("store"))) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.put(&self.key("store"), self.0.marker.clone().into())
            }
            _ => self.check(),
        }
    }

    fn note(&self, place: Place) -> PathBuf {
        self.0
            .notes
            .join(format!("{} {}", place.owner, place.replica))
    }

    /// From here on the replica does not count, and is swept unless its note is removed.
    fn unsettle(&self, place: Place) -> io::Result<Unsettled> {
        if !self.0.busy.lock().insert(place) {
            return Err(io::Error::other("that replica is being written"));
        }
        let note = File::options()
            .append(true)
            .create(true)
            .open(self.note(place));
        let unsettled = Unsettled {
            bucket: self.clone(),
            place,
            note,
        };
        self.put(&self.part(place, UNFINISHED), Vec::new())
            .map(|()| unsettled)
    }

    fn erase(&self, place: Place) -> io::Result<()> {
        let (flag, note) = (
            self.part(place, UNFINISHED),
            fs::read_to_string(self.note(place))?,
        );
        let objects = self.list(&self.part(place, ""))?;
        // Without the flag the replica was finished, and only the note is left over.
        if objects.iter().any(|object| object.location == flag) {
            for (part, id) in note.lines().filter_map(|line| line.split_once(' ')) {
                self.wait(
                    self.0
                        .store
                        .abort_multipart(&self.part(place, part), &id.to_owned()),
                )
                .or_else(|_| self.check())?;
            }
            let parts = objects
                .iter()
                .map(|object| &object.location)
                .filter(|&key| *key != flag);
            parts
                .chain([&flag])
                .try_for_each(|key| self.wait(self.0.store.delete(key)))?;
        }
        fs::remove_file(self.note(place))
    }

    /// Cleans up what earlier uploads and deletions left. What fails is tried at the next sweep.
    pub(crate) fn sweep(&self) {
        for entry in fs::read_dir(&self.0.notes).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let place = name.split_once(' ').and_then(|(owner, replica)| {
                Some(Place {
                    owner: owner.parse().ok()?,
                    replica: replica.parse().ok()?,
                })
            });
            if place
                .filter(|place| !self.0.busy.lock().contains(place))
                .is_some_and(|place| self.erase(place).is_err())
            {
                return;
            }
        }
    }
}

struct Unsettled {
    bucket: Bucket,
    place: Place,
    note: io::Result<File>,
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        let _ = self.bucket.erase(self.place);
        self.bucket.0.busy.lock().remove(&self.place);
    }
}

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

#[derive(Default)]
struct Multipart {
    id: Option<String>,
    buffer: Vec<u8>,
    sending: VecDeque<JoinHandle<object_store::Result<PartId>>>,
    sent: Vec<PartId>,
}

struct BucketDraft {
    parts: HashMap<String, Multipart>,
    unsettled: Unsettled,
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
