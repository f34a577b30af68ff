//! A node's folder: its key, and the lock that keeps a second node out.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use por::Key;
use wire::keyfile;

use crate::error::Error;
use crate::store::write_new;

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
        let text = keyfile::write(&Key::new(wire::random()), "The identity of a Holdfast node.");
        write_new(&path, text.as_bytes()).map_err(failed)?;
    }
    let (mut file, mut bytes) = (File::open(&path).map_err(failed)?, Vec::new());
    if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
        return Err(Error::new(
            format!("another node is running in {shown}"),
            "stop it, or choose another --dir",
        ));
    }
    (&mut file).take(1 << 16).read_to_end(&mut bytes).map_err(failed)?;
    let key = keyfile::read(&bytes).map_err(|error| {
        let hint = "restore that file; or remove it, start with --init, and give the owners the new ticket";
        Error::new(format!("cannot read {}: {error}", path.display()), hint)
    })?;
    Ok((key, file))
}
