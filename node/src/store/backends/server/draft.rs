//! Writes a new replica where it is to stay, under a flag. Behind rclone, to rename a folder may be to
//! copy all of it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use crate::store::backend::{Draft, Kept, Object, Place};
use crate::store::parcels::{DATA, PARITY};
use crate::store::trees::{NewFile, Tree, as_path};

/// The folder of the flags.
pub(super) const INCOMING: &str = "incoming";

pub(super) fn replica_path(place: Place) -> PathBuf {
    format!("replicas/{}/{}", place.owner, place.replica).into()
}

/// While this file exists, the replica does not count.
pub(super) fn flag_path(place: Place) -> PathBuf {
    format!("{INCOMING}/{}.{}", place.owner, place.replica).into()
}

pub(super) fn raise_flag(tree: &dyn Tree, place: Place) -> io::Result<()> {
    let mut flag = tree.extend(&flag_path(place), 0)?;
    flag.append(b"unfinished\n")?;
    flag.finish()
}

/// For a replica that has a flag.
pub(super) fn erase(tree: &dyn Tree, place: Place) -> io::Result<()> {
    let folder = replica_path(place);
    for file in tree.list(&folder)? {
        tree.remove(&folder.join(as_path(&file.path)))?;
    }

    match tree.remove_folder(&folder) {
        Err(error) if !tree.list(&folder)?.is_empty() => Err(error),
        _ => tree.remove(&flag_path(place)),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfDropped {
    Erase,
    Keep,
}

pub(super) struct ServerDraft {
    tree: Arc<dyn Tree>,
    place: Place,
    parts: HashMap<String, Box<dyn NewFile>>,
    /// How much of each part that is there already is to stay.
    retained: HashMap<String, u64>,
    if_dropped: IfDropped,
}

impl ServerDraft {
    pub(super) fn begin(
        tree: Arc<dyn Tree>,
        place: Place,
        if_dropped: IfDropped,
    ) -> io::Result<ServerDraft> {
        raise_flag(&*tree, place)?;
        Ok(ServerDraft {
            tree,
            place,
            parts: HashMap::new(),
            retained: HashMap::new(),
            if_dropped,
        })
    }

    fn path(&self, part: &str) -> PathBuf {
        replica_path(self.place).join(part)
    }
}

impl Kept for ServerDraft {
    fn open(&self, part: &str) -> io::Result<Box<dyn Object>> {
        if !self.tree.can_resume() {
            return Err(ErrorKind::NotFound.into());
        }
        self.tree.open(&self.path(part))
    }

    fn retain(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        *self.retained.entry(part.to_owned()).or_default() += bytes.len() as u64;
        Ok(())
    }

    fn go_on(mut self: Box<Self>) -> io::Result<Box<dyn Draft>> {
        for part in self.tree.list(&replica_path(self.place))? {
            let name = String::from_utf8_lossy(&part.path).into_owned();
            let path = self.path(&name);
            match self.retained.get(&name) {
                Some(&length) => drop(self.parts.insert(name, self.tree.extend(&path, length)?)),
                None => self.tree.remove(&path)?,
            }
        }
        Ok(self)
    }
}

impl Draft for ServerDraft {
    fn append(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        if let Some(file) = self.parts.get_mut(part) {
            return file.append(bytes);
        }

        // A provider would give up on an upload that stood still for as long as the parity takes.
        if part == PARITY
            && let Some(data) = self.parts.remove(DATA)
        {
            data.finish()?;
        }

        let file = self.tree.extend(&self.path(part), 0)?;
        self.parts
            .entry(part.to_owned())
            .or_insert(file)
            .append(bytes)
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        std::thread::scope(|scope| {
            let finishing = Vec::from_iter(
                self.parts
                    .drain()
                    .map(|(_, file)| scope.spawn(|| file.finish())),
            );
            finishing.into_iter().try_for_each(|thread| {
                thread
                    .join()
                    .map_err(|_| io::Error::other("an internal error"))?
            })
        })?;

        // If this fails the flag may be gone all the same, and then the replica counts.
        self.if_dropped = IfDropped::Keep;
        self.tree.remove(&flag_path(self.place))
    }
}

impl Drop for ServerDraft {
    fn drop(&mut self) {
        self.parts.clear();
        if self.if_dropped == IfDropped::Erase {
            // If this fails, it expires.
            let _ = erase(&*self.tree, self.place);
        }
    }
}
