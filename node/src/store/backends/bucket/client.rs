//! The connection to a bucket, and the keys below one prefix there.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, Checksum};
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectMeta, ObjectStore, ObjectStoreExt, PutPayload,
    RetryConfig,
};
use tokio::runtime::Handle;
use wire::{BucketPlace, Id, PeerId};

use super::account::{Credentials, configure};
use super::errors::{to_io_error, wants_a_checksum};
use crate::store::backend::{MARKER, Place, Site, marker};

/// A read is tried for so long, which leaves time to say why before it would be late.
const READ_RETRIES: Duration = Duration::from_secs(8);

/// To give up a write would cost all that has been sent.
const WRITE_RETRIES: Duration = Duration::from_secs(180);

/// For a chunk on a thin uplink, or for the store to put an upload together.
const WRITE_TIMEOUT: &str = "10m";

pub(super) struct Client {
    pub(super) s3: AmazonS3,
    plain_writer: AmazonS3,
    checksum_writer: AmazonS3,
    wants_checksums: AtomicBool,
    has_versions: AtomicBool,
    pub(super) runtime: Handle,
    pub(super) place: BucketPlace,
    prefixes: Prefixes,
    marker: String,
}

struct Prefixes {
    as_written: Path,
    /// Where format 1 put a store whose prefix has characters such as `~`.
    escaped: Path,
    /// The one that the marker was found under.
    found: OnceLock<Path>,
}

/// An upload in chunks. All its requests must agree on checksums.
#[derive(Clone)]
pub(super) struct Begun {
    pub(super) writer: AmazonS3,
    pub(super) id: String,
}

fn retrying(builder: AmazonS3Builder, retry_timeout: Duration) -> io::Result<AmazonS3> {
    let backoff = BackoffConfig {
        max_backoff: retry_timeout / 16,
        ..BackoffConfig::default()
    };
    let retry = RetryConfig {
        backoff,
        max_retries: 100,
        retry_timeout,
    };
    builder.with_retry(retry).build().map_err(to_io_error)
}

/// A name that is no key has been refused before.
fn below(prefix: &Path, rest: impl Display) -> Path {
    let key = format!("{prefix}/{rest}");
    Path::parse(&key).unwrap_or_else(|_| key.into())
}

impl Client {
    pub(super) fn connect(
        place: &BucketPlace,
        credentials: Credentials,
        node: PeerId,
        runtime: Handle,
    ) -> io::Result<Client> {
        let builder = configure(place, credentials)?.with_disable_bulk_delete(true);
        let patient = builder.clone().with_config(
            AmazonS3ConfigKey::Client(ClientConfigKey::Timeout),
            WRITE_TIMEOUT,
        );

        let escaped = Path::from(Path::from(place.prefix.as_str()).to_string());
        let prefixes = Prefixes {
            as_written: Path::parse(&place.prefix).unwrap_or(escaped.clone()),
            escaped,
            found: OnceLock::new(),
        };
        Ok(Client {
            s3: retrying(builder, READ_RETRIES)?,
            plain_writer: retrying(patient.clone(), WRITE_RETRIES)?,
            checksum_writer: retrying(
                patient.with_checksum_algorithm(Checksum::SHA256),
                WRITE_RETRIES,
            )?,
            wants_checksums: AtomicBool::new(false),
            has_versions: AtomicBool::new(false),
            runtime,
            place: place.clone(),
            prefixes,
            marker: marker(node),
        })
    }

    /// Finds out which spelling of the prefix a store has, before any other key is used.
    pub(super) fn settle_prefix(&self) -> io::Result<()> {
        let Prefixes {
            as_written,
            escaped,
            found,
        } = &self.prefixes;
        if as_written != escaped && found.get().is_none() {
            self.check()?;
        }
        Ok(())
    }

    pub(super) fn key(&self, rest: impl Display) -> Path {
        below(
            self.prefixes
                .found
                .get()
                .unwrap_or(&self.prefixes.as_written),
            rest,
        )
    }

    pub(super) fn part_key(&self, place: Place, part: &str) -> Path {
        let Place { owner, replica } = place;
        self.key(format_args!("replicas/{owner}/{replica}/{part}"))
    }

    pub(super) fn record_key(&self, owner: PeerId, record: Id) -> Path {
        self.key(format_args!("records/{owner}/{record}"))
    }

    pub(super) fn block_on<T>(
        &self,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<T> {
        self.runtime.block_on(request).map_err(to_io_error)
    }

    pub(super) fn head(&self, key: &Path) -> io::Result<ObjectMeta> {
        self.block_on(self.s3.head(key))
    }

    fn writer(&self) -> &AmazonS3 {
        if self.wants_checksums.load(Relaxed) {
            &self.checksum_writer
        } else {
            &self.plain_writer
        }
    }

    /// Has later writes carry checksums, if that is what this one lacked.
    pub(super) fn learn_from(&self, error: &object_store::Error) -> bool {
        let has_learned = wants_a_checksum(error);
        self.wants_checksums.fetch_or(has_learned, Relaxed);
        has_learned
    }

    pub(super) fn put(&self, key: &Path, bytes: Vec<u8>) -> io::Result<()> {
        let payload = PutPayload::from(bytes);
        let stored = match self
            .runtime
            .block_on(self.writer().put(key, payload.clone()))
        {
            Err(error) if self.learn_from(&error) => {
                self.block_on(self.writer().put(key, payload))?
            }
            outcome => outcome.map_err(to_io_error)?,
        };

        self.has_versions.store(
            stored.version.is_some_and(|version| version != "null"),
            Relaxed,
        );
        Ok(())
    }

    pub(super) fn copy(&self, from: &str, to: &Path) -> io::Result<()> {
        let from = Path::parse(from).map_err(io::Error::other)?;
        self.block_on(self.writer().copy(&from, to))
    }

    pub(super) fn begin_upload(&self, key: &Path) -> io::Result<Begun> {
        let writer = self.writer().clone();
        let id = self.block_on(writer.create_multipart(key))?;
        Ok(Begun { writer, id })
    }

    /// As the last write showed it.
    pub(super) fn has_versions(&self) -> bool {
        self.has_versions.load(Relaxed)
    }

    pub(super) fn delete(&self, key: &Path) -> io::Result<()> {
        match self.block_on(self.s3.delete(key)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    pub(super) fn list(&self, below: &Path) -> io::Result<Vec<ObjectMeta>> {
        self.block_on(self.s3.list(Some(below)).try_collect())
    }

    /// In the order of their keys, until one is not `wanted`. No further page is asked for.
    pub(super) fn list_from(
        &self,
        below: &Path,
        after: Option<&Path>,
        mut wanted: impl FnMut(&ObjectMeta) -> bool,
    ) -> io::Result<Vec<ObjectMeta>> {
        let objects = match after {
            Some(after) => self.s3.list_with_offset(Some(below), after),
            None => self.s3.list(Some(below)),
        };
        self.block_on(
            objects
                .take_while(|object| std::future::ready(object.as_ref().map_or(true, &mut wanted)))
                .try_collect(),
        )
    }

    pub(super) fn list_parts(&self, place: Place) -> io::Result<Vec<ObjectMeta>> {
        self.list(&self.part_key(place, ""))
    }

    /// Succeeds only if the prefix is marked as this node's.
    pub(super) fn check(&self) -> io::Result<()> {
        match self.read_marker() {
            Ok(found) if found == self.marker.as_bytes() => Ok(()),
            Ok(_) => Err(io::Error::other(
                "its prefix in the bucket belongs to another node",
            )),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(io::Error::other("its prefix in the bucket holds no store"))
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn claim(&self) -> io::Result<()> {
        match self.read_marker() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.write_marker(self.marker.as_bytes())
            }
            Err(error) => Err(error),
            Ok(_) => self.check(),
        }
    }

    fn marker_under(&self, prefix: &Path) -> io::Result<Vec<u8>> {
        let key = below(prefix, MARKER);
        let found = self.block_on(async { self.s3.get(&key).await?.bytes().await })?;
        self.prefixes.found.get_or_init(|| prefix.clone());
        Ok(found.into())
    }
}

impl Site for Client {
    fn read_marker(&self) -> io::Result<Vec<u8>> {
        let Prefixes {
            as_written,
            escaped,
            found,
        } = &self.prefixes;
        match self.marker_under(found.get().unwrap_or(as_written)) {
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && found.get().is_none()
                    && escaped != as_written =>
            {
                self.marker_under(escaped)
            }
            outcome => outcome,
        }
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let top = self.key("");
        let first: Vec<ObjectMeta> =
            self.block_on(self.s3.list(Some(&top)).take(100).try_collect())?;
        let name = |object: &ObjectMeta| {
            Some(
                object
                    .location
                    .prefix_match(&top)?
                    .next()?
                    .as_ref()
                    .to_owned(),
            )
        };
        Ok(first.iter().filter_map(name).collect())
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        self.put(&self.key(MARKER), marker.to_vec())
    }
}
