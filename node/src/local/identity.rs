//! Finds out which store lies at a place, or makes one there. A store's id is random, and is no key.

use std::io::{self, ErrorKind};

use tokio::runtime::Handle;
use wire::{PeerId, Place};

use crate::error::Error;
use crate::store::{Bucket, Files, Rclone, Server, Sftp, Site, marked_as, marker};

/// What systems put on a disk that is otherwise empty, beside names that begin with a dot.
const CLUTTER: [&str; 3] = ["lost+found", "System Volume Information", "$RECYCLE.BIN"];

/// What to do at a place that holds no store.
#[derive(Clone, Copy, PartialEq)]
pub enum IfEmpty {
    Create,
    Fail,
}

/// It blocks. An error goes on from the name of the place.
pub fn identify(place: &Place, if_empty: IfEmpty, runtime: &Handle) -> Result<PeerId, Error> {
    let _inside = runtime.enter();
    let new = PeerId(wire::random());
    let runtime = runtime.clone();

    let hint = match place {
        Place::Folder(_) => {
            "check that its disk is mounted, and that the folder above it exists and can be written"
        }
        Place::Bucket(_) => "check that the bucket exists, and its endpoint, region and keys",
        Place::Sftp(_) => {
            "check that `ssh` logs in there without asking anything, and that the folder above the path exists"
        }
        Place::Rclone(_) => {
            "check that rclone 1.57 or later is installed, and that `rclone lsd` lists that remote"
        }
    };
    let failed = |error: io::Error| Error::new(format!("cannot be used: {error}"), hint);

    let found = match place {
        Place::Folder(path) => look_at(&Files::shared(path, new), new, if_empty),
        Place::Bucket(place) => look_at(
            &*Bucket::site(place, runtime).map_err(failed)?,
            new,
            if_empty,
        ),
        Place::Sftp(place) => look_at(&Server::new(Sftp::new(place, runtime), new), new, if_empty),
        Place::Rclone(remote) => look_at(
            &Server::new(Rclone::new(remote, runtime), new),
            new,
            if_empty,
        ),
    };
    found.map_err(failed)?
}

/// The outer error is the place's own.
fn look_at(site: &dyn Site, new: PeerId, if_empty: IfEmpty) -> io::Result<Result<PeerId, Error>> {
    match site.read_marker() {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        found => return Ok(id_in(&found?)),
    }

    let names = site.names()?;
    if names.iter().any(|name| name == "replicas") {
        let hint = "put that file back; it is one line, `holdfast store 1 ID`, with the id that `holdfast node ls --json` gives";
        return Ok(Err(Error::new(
            "has replicas, and no file `store` to say whose they are".into(),
            hint,
        )));
    }
    if if_empty == IfEmpty::Fail {
        return Ok(Err(Error::new(
            "holds no store".into(),
            "if its disk is not mounted, mount it",
        )));
    }
    if let Some(name) = names
        .iter()
        .find(|name| !name.starts_with('.') && !CLUTTER.contains(&name.as_str()))
    {
        let message = format!("holds no store, and is not empty: it has {name:?}");
        return Ok(Err(Error::new(
            message,
            "name a new folder or prefix below it",
        )));
    }

    // Of two that make it at once, both go on with what is there in the end.
    match site.write_marker(marker(new).as_bytes()) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(id_in(&site.read_marker()?)),
    }
}

fn id_in(marker: &[u8]) -> Result<PeerId, Error> {
    let hint = "a later version of holdfast may have written it";
    marked_as(marker)
        .ok_or_else(|| Error::new("has a file `store` that cannot be read".into(), hint))
}
