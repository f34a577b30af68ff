//! The connection to the store, and the keys of this node's objects there.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use wire::{Id, PeerId};

use crate::store::backend::{Backend, Place, marker};

pub(super) struct Inner {
    pub(super) store: AmazonS3,
    prefix: Path,
    pub(super) runtime: Handle,
    pub(super) marker: String,
    pub(super) notes: PathBuf,
    /// Replicas that this process is writing or deleting.
    pub(super) busy: Mutex<HashSet<Place>>,
}

#[derive(Clone)]
pub(crate) struct Bucket(pub(super) Arc<Inner>);

/// Only "not found" says anything about the data. The store's own words are left out, since they
/// can quote the signed request.
pub(super) fn plainly(error: object_store::Error) -> io::Error {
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

    pub(super) fn wait<T>(
        &self,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<T> {
        self.0.runtime.block_on(request).map_err(plainly)
    }

    pub(super) fn key(&self, below: impl std::fmt::Display) -> Path {
        format!("{}/{below}", self.0.prefix).into()
    }

    pub(super) fn part(&self, place: Place, part: &str) -> Path {
        self.key(format_args!(
            "replicas/{}/{}/{part}",
            place.owner, place.replica
        ))
    }

    pub(super) fn record(&self, owner: PeerId, record: Id) -> Path {
        self.key(format_args!("records/{owner}/{record}"))
    }

    pub(super) fn put(&self, key: &Path, bytes: Vec<u8>) -> io::Result<()> {
        self.wait(self.0.store.put(key, bytes.into())).map(drop)
    }

    pub(super) fn list(&self, below: &Path) -> io::Result<Vec<ObjectMeta>> {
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
}
