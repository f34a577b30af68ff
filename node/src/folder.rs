//! A node's folder: its key, the lock that keeps a second node out, and where its replicas are.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use por::Key;
use wire::{PeerId, keyfile};

use crate::error::Error;
use crate::store::{Backend, Bucket, Export, Files, write_new};

const KEY_FILE: &str = "node.key";

/// Reads the node's key, making one if `create` allows. The file holds the lock while it is open.
pub(crate) fn open(dir: &Path, create: bool) -> Result<(Key, File), Error> {
    let (path, shown) = (dir.join(KEY_FILE), dir.display());
    let failed = |error: io::Error| {
        Error::new(
            format!("cannot use {shown}: {error}"),
            "check the folder's permissions and free space",
        )
    };
    if !path.try_exists().map_err(failed)? {
        if !create {
            let hint = "if its disk is not mounted, mount it; to make a new node there, add --init";
            return Err(Error::new(format!("{shown} holds no node"), hint));
        }
        fs::create_dir_all(dir).map_err(failed)?;
        let text = keyfile::write(
            &Key::new(wire::random()),
            "The identity of a Holdfast node.",
        );
        write_new(&path, text.as_bytes()).map_err(failed)?;
    }
    let (mut file, mut bytes) = (File::open(&path).map_err(failed)?, Vec::new());
    if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
        return Err(Error::new(
            format!("another node is running in {shown}"),
            "stop it, or choose another --dir",
        ));
    }
    (&mut file)
        .take(1 << 16)
        .read_to_end(&mut bytes)
        .map_err(failed)?;
    let key = keyfile::read(&bytes).map_err(|error| {
        let hint = "restore that file; or remove it, start with --init, and give the owners the \
                    new ticket";
        Error::new(format!("cannot read {}: {error}", path.display()), hint)
    })?;
    Ok((key, file))
}

/// Opens the store. A node stays with the one that it was made with: started on another, it would
/// tell its owners that all their data is gone.
pub(crate) fn backend(
    dir: &Path,
    url: Option<&str>,
    instance_credentials: bool,
    node: PeerId,
) -> Result<Arc<dyn Backend>, Error> {
    let (path, url) = (
        dir.join("bucket"),
        url.map(|url| url.trim().trim_end_matches('/')),
    );
    let recorded = fs::read_to_string(&path).ok();
    if recorded.as_deref() != url && (recorded.is_some() || dir.join("store").exists()) {
        let message = format!(
            "the node in {} keeps its replicas in {}",
            dir.display(),
            recorded.as_deref().unwrap_or("that folder")
        );
        return Err(Error::new(
            message,
            "start it with the same --store as before, or make a new node in another --dir",
        ));
    }
    let Some(url) = url else {
        let failed = |error: io::Error| {
            Error::new(
                format!("cannot use {}: {error}", dir.display()),
                "check the folder and its disk",
            )
        };
        return Ok(Arc::new(Files::open(dir, node).map_err(failed)?));
    };
    let open = || {
        let bucket = Bucket::connect(
            url,
            instance_credentials,
            dir.join("incoming"),
            node,
            tokio::runtime::Handle::current(),
        )?;
        if recorded.is_none() {
            bucket
                .claim()
                .and_then(|()| write_new(&path, url.as_bytes()))?;
        }
        bucket.sweep();
        Ok(Arc::new(bucket) as _)
    };
    open().map_err(|error: io::Error| {
        Error::new(
            format!("cannot use {url}: {error}"),
            "check the bucket, AWS_ENDPOINT_URL, AWS_REGION and the keys",
        )
    })
}

/// An export must not reach the node's key or replicas.
pub(crate) fn check_export(dir: &Path, export: &Export) -> Result<(), Error> {
    let failed = |why: String, hint: &'static str| {
        Error::new(
            format!("cannot export {}: {why}", export.dir.display()),
            hint,
        )
    };
    match dir
        .canonicalize()
        .and_then(|own| Ok((own, export.dir.canonicalize()?)))
    {
        Ok((own, other)) if own.starts_with(&other) || other.starts_with(&own) => Err(failed(
            "it overlaps the node's own folder".into(),
            "keep --dir apart from every export",
        )),
        outcome => outcome
            .map(drop)
            .map_err(|error| failed(error.to_string(), "check the path")),
    }
}
