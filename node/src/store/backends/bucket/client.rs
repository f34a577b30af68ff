//! The connection to the store, and the keys of this node's objects there.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::runtime::Handle;
use wire::{BucketPlace, Id, PeerId};

use super::account::{Credentials, configure};
use crate::store::backend::{MARKER, Place, Site, marker};

pub(super) struct Client {
    pub(super) s3: AmazonS3,
    /// For the chunks of an upload, where giving up would cost all that has been sent.
    pub(super) persistent: AmazonS3,
    pub(super) runtime: Handle,
    prefix: Path,
    marker: String,
}

/// Only "not found" says anything about the data. The store's own words are left out, since they
/// can quote the signed request.
pub(super) fn to_io_error(error: object_store::Error) -> io::Error {
    match error {
        object_store::Error::NotFound { .. } => ErrorKind::NotFound.into(),
        object_store::Error::PermissionDenied { .. }
        | object_store::Error::Unauthenticated { .. } => {
            io::Error::other("the store denies access")
        }
        other => {
            let message = other.to_string();
            let before_xml = message.split('<').next().unwrap_or_default();
            io::Error::other(before_xml.to_owned())
        }
    }
}

fn retrying(
    builder: AmazonS3Builder,
    max_retries: usize,
    retry_timeout: Duration,
) -> io::Result<AmazonS3> {
    let retry = RetryConfig {
        max_retries,
        retry_timeout,
        ..RetryConfig::default()
    };
    builder.with_retry(retry).build().map_err(to_io_error)
}

impl Client {
    pub(super) fn connect(
        place: &BucketPlace,
        credentials: Credentials,
        node: PeerId,
        runtime: Handle,
    ) -> io::Result<Client> {
        let builder = configure(place, credentials)?;
        Ok(Client {
            s3: retrying(builder.clone(), 3, Duration::from_secs(5))?,
            persistent: retrying(builder, 100, Duration::from_secs(60))?,
            runtime,
            prefix: place.prefix.as_str().into(),
            marker: marker(node),
        })
    }

    pub(super) fn key(&self, below: impl Display) -> Path {
        format!("{}/{below}", self.prefix).into()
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

    pub(super) fn put(&self, key: &Path, bytes: Vec<u8>) -> io::Result<()> {
        self.block_on(self.s3.put(key, bytes.into()))?;
        Ok(())
    }

    pub(super) fn delete(&self, key: &Path) -> io::Result<()> {
        self.block_on(self.s3.delete(key))
    }

    pub(super) fn list(&self, below: &Path) -> io::Result<Vec<ObjectMeta>> {
        self.block_on(self.s3.list(Some(below)).try_collect())
    }

    pub(super) fn list_parts(&self, place: Place) -> io::Result<Vec<ObjectMeta>> {
        self.list(&self.part_key(place, ""))
    }

    /// Succeeds only if the prefix is marked as this node's.
    pub(super) fn check(&self) -> io::Result<()> {
        let found = self
            .read_marker()
            .map_err(|error| io::Error::other(format!("its bucket does not answer: {error}")))?;

        if found != self.marker.as_bytes() {
            return Err(io::Error::other(
                "its prefix in the bucket belongs to another node",
            ));
        }
        Ok(())
    }

    pub(super) fn claim(&self) -> io::Result<()> {
        let key = self.key(MARKER);
        match self.head(&key) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.put(&key, self.marker.clone().into_bytes())
            }
            _ => self.check(),
        }
    }
}

impl Site for Client {
    fn read_marker(&self) -> io::Result<Vec<u8>> {
        let key = self.key(MARKER);
        let found = self.block_on(async { self.s3.get(&key).await?.bytes().await })?;
        Ok(found.into())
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
