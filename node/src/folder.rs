//! A node's folder: its key, the lock that keeps a second node out, and where its replicas are.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use por::Key;
use tokio::runtime::Handle;
use wire::{BucketPlace, Export, PeerId, Place, keyfile};

use crate::error::Error;
use crate::store::{Backend, Bucket, Credentials, Files, write_new};

const KEY_FILE: &str = "node.key";
/// Holds the URL of the bucket, in a node that has one.
const BUCKET_FILE: &str = "bucket";

/// What to do with a folder that holds no node.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfAbsent {
    Create,
    Fail,
}

fn unusable(dir: &Path, error: io::Error) -> Error {
    Error::new(
        format!("cannot use {}: {error}", dir.display()),
        "check the folder's permissions and free space",
    )
}

/// Reads the node's key. The file holds the lock while it is open.
pub(crate) fn open(dir: &Path, if_absent: IfAbsent) -> Result<(Key, File), Error> {
    let path = dir.join(KEY_FILE);
    let shown = dir.display();
    let failed = |error: io::Error| unusable(dir, error);

    if !path.try_exists().map_err(failed)? {
        if if_absent == IfAbsent::Fail {
            let hint = "if its disk is not mounted, mount it; to make a new node there, add --init";
            return Err(Error::new(format!("{shown} holds no node"), hint));
        }
        create_key(dir).map_err(failed)?;
    }

    // NFS locks only a file that is open for writing.
    let writable = File::options().read(true).write(true).open(&path);
    let file = writable.or_else(|_| File::open(&path)).map_err(failed)?;
    match file.try_lock() {
        Ok(()) => {}
        Err(fs::TryLockError::WouldBlock) => {
            return Err(Error::new(
                format!("another node is running in {shown}"),
                "stop it, or choose another --dir",
            ));
        }
        Err(fs::TryLockError::Error(error)) => {
            tracing::warn!(
                "cannot lock {}: {error}; see to it yourself that no second node runs there",
                path.display()
            );
        }
    }

    let key = read_key(dir, &file)?;
    Ok((key, file))
}

fn create_key(dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;

    let key = Key::new(wire::random());
    let text = keyfile::write(&key, "The identity of a Holdfast node.");
    write_new(&dir.join(KEY_FILE), text.as_bytes())
}

fn read_key(dir: &Path, file: &File) -> Result<Key, Error> {
    let mut bytes = Vec::new();
    file.take(1 << 16)
        .read_to_end(&mut bytes)
        .map_err(|error| unusable(dir, error))?;

    keyfile::read(&bytes).map_err(|error| {
        let path = dir.join(KEY_FILE);
        let hint = "restore that file; or remove it, start with --init, and give the owners the \
                    new ticket";
        Error::new(format!("cannot read {}: {error}", path.display()), hint)
    })
}

/// Opens the store.
pub(crate) fn backend(
    dir: &Path,
    url: Option<&str>,
    credentials: Credentials,
    node: PeerId,
) -> Result<Arc<dyn Backend>, Error> {
    let url = url.map(|url| url.trim().trim_end_matches('/'));
    let recorded = fs::read_to_string(dir.join(BUCKET_FILE)).ok();
    check_same_store(dir, url, recorded.as_deref())?;

    let Some(url) = url else {
        return open_files(dir, node);
    };

    let failed = |error: io::Error| {
        Error::new(
            format!("cannot use {url}: {error}"),
            "check the bucket, AWS_ENDPOINT_URL, AWS_REGION and the keys",
        )
    };
    let place = bucket_at(url)
        .ok_or_else(|| failed(io::Error::other("a store is named s3://BUCKET/PREFIX")))?;

    let bucket =
        Bucket::connect(&place, credentials, dir, node, Handle::current()).map_err(failed)?;

    if recorded.is_none() {
        bucket.claim().map_err(failed)?;
        write_new(&dir.join(BUCKET_FILE), url.as_bytes()).map_err(failed)?;
    }

    bucket.sweep();
    Ok(Arc::new(bucket))
}

/// A node takes any prefix, even one that would be refused as a place.
fn bucket_at(url: &str) -> Option<BucketPlace> {
    if let Ok(Place::Bucket(place)) = url.parse() {
        return Some(place);
    }

    let named = url.strip_prefix("s3://")?;
    let (bucket, prefix) = named.split_once('/').unwrap_or((named, ""));
    (!bucket.is_empty()).then(|| BucketPlace {
        bucket: bucket.into(),
        prefix: prefix.into(),
        ..BucketPlace::default()
    })
}

/// A node stays with the store that it was made with: started on another, it would tell its owners
/// that all their data is gone.
fn check_same_store(dir: &Path, url: Option<&str>, recorded: Option<&str>) -> Result<(), Error> {
    if recorded == url {
        return Ok(());
    }

    let kept_in = match recorded {
        Some(bucket) => bucket,
        None if dir.join("store").exists() => "that folder",
        None => return Ok(()),
    };
    Err(Error::new(
        format!(
            "the node in {} keeps its replicas in {kept_in}",
            dir.display()
        ),
        "start it with the same --store as before, or make a new node in another --dir",
    ))
}

fn open_files(dir: &Path, node: PeerId) -> Result<Arc<dyn Backend>, Error> {
    match Files::open(dir, node) {
        Ok(files) => Ok(Arc::new(files)),
        Err(error) => Err(Error::new(
            format!("cannot use {}: {error}", dir.display()),
            "check the folder and its disk",
        )),
    }
}

/// An export must not reach the node's key or replicas.
pub(crate) fn check_export(dir: &Path, export: &Export) -> Result<(), Error> {
    if Place::is_meant(&export.place) && !export.place.starts_with('/') {
        let wrong = |why: String| {
            Error::new(
                format!("cannot export {:?}: {why}", export.name),
                "see `holdfast serve --help`",
            )
        };
        return export.place.parse::<Place>().map(drop).map_err(wrong);
    }

    let shown = &export.place;
    let failed =
        |error: io::Error| Error::new(format!("cannot export {shown}: {error}"), "check the path");
    let own = dir.canonicalize().map_err(failed)?;
    let exported = Path::new(shown).canonicalize().map_err(failed)?;

    if own.starts_with(&exported) || exported.starts_with(&own) {
        return Err(Error::new(
            format!("cannot export {shown}: it overlaps the node's own folder"),
            "keep --dir apart from every export",
        ));
    }

    if export.writable
        && let Err(error) = rustix::fs::access(&exported, rustix::fs::Access::WRITE_OK)
    {
        tracing::warn!(
            "cannot write in {shown}: {error}; repairs there will fail until this user may, and under systemd its unit too"
        );
    }
    Ok(())
}
