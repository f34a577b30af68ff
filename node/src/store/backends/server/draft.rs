//! Writes a new replica where it is to stay, under a flag. Behind rclone, to rename a folder may be to
//! copy all of it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::files::{Access, Writer};
use super::folders::Folders;
use crate::store::backend::{Draft, Kept, Object, Place};

/// The folder of the flags.
pub(super) const INCOMING: &str = "incoming";

pub(super) fn replica_path(place: Place) -> String {
    format!("replicas/{}/{}", place.owner, place.replica)
}

/// While this file exists, the replica does not count.
pub(super) fn flag_path(place: Place) -> String {
    format!("{INCOMING}/{}.{}", place.owner, place.replica)
}

pub(super) fn raise_flag(folders: &Folders, place: Place) -> io::Result<()> {
    folders.ensure(INCOMING)?;
    folders.write(&flag_path(place), b"unfinished\n")
}

/// For a replica that has a flag.
pub(super) fn erase(folders: &Folders, place: Place) -> io::Result<()> {
    folders.remove_folder(&replica_path(place))?;
    folders.remove(&flag_path(place))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfDropped {
    Erase,
    Keep,
}

pub(super) struct ServerDraft {
    folders: Arc<Folders>,
    place: Place,
    parts: HashMap<String, Writer>,
    /// How much of each part that is there already is to stay.
    retained: HashMap<String, u64>,
    if_dropped: IfDropped,
}

impl ServerDraft {
    pub(super) fn begin(
        folders: Arc<Folders>,
        place: Place,
        if_dropped: IfDropped,
    ) -> io::Result<ServerDraft> {
        raise_flag(&folders, place)?;
        let draft = ServerDraft {
            folders,
            place,
            parts: HashMap::new(),
            retained: HashMap::new(),
            if_dropped,
        };

        draft.folders.ensure(&replica_path(place))?;
        Ok(draft)
    }

    fn path(&self, part: &str) -> String {
        format!("{}/{part}", replica_path(self.place))
    }
}

impl Kept for ServerDraft {
    /// What can only be written from its start is of no use to a later attempt.
    fn open(&self, part: &str) -> io::Result<Box<dyn Object>> {
        match self.folders.access {
            Access::Random => self.folders.open(&self.path(part)),
            Access::InOrder => Err(ErrorKind::NotFound.into()),
        }
    }

    fn retain(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        *self.retained.entry(part.to_owned()).or_default() += bytes.len() as u64;
        Ok(())
    }

    fn go_on(mut self: Box<Self>) -> io::Result<Box<dyn Draft>> {
        for part in self.folders.list(&replica_path(self.place))? {
            let path = self.path(&part.name);
            match self.retained.get(&part.name) {
                Some(&length) => drop(
                    self.parts
                        .insert(part.name, self.folders.writer(&path, length)?),
                ),
                None => self.folders.remove(&path)?,
            }
        }
        Ok(self)
    }
}

impl Draft for ServerDraft {
    fn append(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        if let Some(writer) = self.parts.get_mut(part) {
            return writer.append(bytes);
        }

        let writer = self.folders.writer(&self.path(part), 0)?;
        self.parts
            .entry(part.to_owned())
            .or_insert(writer)
            .append(bytes)
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        for (_, writer) in self.parts.drain() {
            writer.finish()?;
        }

        // If this fails the flag may be gone all the same, and then the replica counts.
        self.if_dropped = IfDropped::Keep;
        self.folders.remove(&flag_path(self.place))
    }
}

impl Drop for ServerDraft {
    fn drop(&mut self) {
        self.parts.clear();
        if self.if_dropped == IfDropped::Erase {
            // If this fails, it expires.
            let _ = erase(&self.folders, self.place);
        }
    }
}
