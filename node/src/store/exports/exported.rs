//! One export, wherever it is, and whether its disk is there.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::runtime::Handle;
use wire::{Denial, Export, FileInfo, Place, Reason};

use crate::store::backend::{Sharing, forbidden, is_damage};
use crate::store::backends::{BucketTree, Credentials};
use crate::store::trees::{Folder, Rclone, Sftp, Tree, as_path};

/// Each is opened when it is first used.
#[derive(Default)]
pub(crate) struct Exports {
    slots: Vec<Slot>,
}

struct Slot {
    export: Export,
    /// Of the store that the exports go with, if it is at a place.
    store: Option<Place>,
    sharing: Sharing,
    credentials: Credentials,
    runtime: Handle,
    opened: Mutex<Option<Arc<Exported>>>,
}

pub(in crate::store) struct Exported {
    pub(in crate::store) tree: Box<dyn Tree>,
    pub(in crate::store) writable: bool,
    /// Where the store itself lies in it, if it does. That is no part of any mirror.
    hidden: Option<PathBuf>,
}

pub(super) fn unavailable(error: io::Error) -> Denial {
    if error.kind() == ErrorKind::PermissionDenied {
        return forbidden("the files of its export");
    }
    unusable(error)
}

fn unusable(why: impl std::fmt::Display) -> Denial {
    Denial::new(
        Reason::Unavailable,
        format!("its export cannot be used: {why}"),
    )
}

/// Whether something else is where a file, or a folder above it, should be.
fn is_in_the_way(error: &io::Error) -> bool {
    let errno = Errno::from_io_error(error);
    matches!(
        errno,
        Some(Errno::ISDIR | Errno::NOTDIR | Errno::LOOP | Errno::XDEV | Errno::NXIO)
    )
}

pub(in crate::store) fn blame_write(error: io::Error) -> Denial {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Denial::new(Reason::Full, error)
        }
        ErrorKind::Unsupported => {
            Denial::new(Reason::Invalid, "files there can only be written whole")
        }
        ErrorKind::InvalidFilename => Denial::new(Reason::Refused, error),
        _ if is_in_the_way(&error) => Denial::new(Reason::Refused, error),
        _ => unavailable(error),
    }
}

impl Exports {
    /// Call it within a runtime.
    pub(crate) fn new(
        exports: &[Export],
        store: Option<&Place>,
        sharing: Sharing,
        credentials: Credentials,
    ) -> Exports {
        let slot = |export: &Export| Slot {
            export: export.clone(),
            store: store.cloned(),
            sharing,
            credentials,
            runtime: Handle::current(),
            opened: Mutex::default(),
        };
        Exports {
            slots: exports.iter().map(slot).collect(),
        }
    }

    pub(in crate::store) fn names(&self) -> impl Iterator<Item = &str> {
        self.slots.iter().map(|slot| slot.export.name.as_str())
    }

    pub(in crate::store) fn has(&self, name: &str) -> bool {
        self.slots.iter().any(|slot| slot.export.name == name)
    }

    pub(in crate::store) fn open(&self, name: &str) -> Result<Arc<Exported>, Denial> {
        let slot = self.slots.iter().find(|slot| slot.export.name == name);
        let slot = slot.ok_or_else(|| unusable(format!("nothing is exported as {name:?}")))?;

        let mut opened = slot.opened.lock();
        match &*opened {
            Some(exported) => Ok(exported.clone()),
            None => Ok(opened
                .insert(Arc::new(slot.open().map_err(unavailable)?))
                .clone()),
        }
    }
}

impl Slot {
    fn open(&self) -> io::Result<Exported> {
        let text = &self.export.place;
        let place = if Place::is_meant(text) {
            text.parse().map_err(io::Error::other)?
        } else {
            Place::Folder(text.into())
        };

        let runtime = self.runtime.clone();
        let tree: Box<dyn Tree> = match &place {
            Place::Folder(root) => Box::new(Folder {
                root: root.clone(),
                sharing: self.sharing,
            }),
            Place::Bucket(place) => {
                Box::new(BucketTree::connect(place, self.credentials, runtime)?)
            }
            Place::Sftp(place) => Box::new(Sftp::new(place, runtime)),
            Place::Rclone(remote) => Box::new(Rclone::new(remote, runtime)),
        };
        Ok(Exported {
            tree,
            writable: self.export.writable,
            hidden: self.store.as_ref().and_then(|store| place.path_to(store)),
        })
    }
}

impl Exported {
    fn is_hidden(&self, path: &Path) -> bool {
        self.hidden
            .as_ref()
            .is_some_and(|hidden| path.starts_with(hidden))
    }

    /// Of a file of the mirror in this `folder`.
    pub(in crate::store) fn path(&self, folder: &str, file: &[u8]) -> Result<PathBuf, Denial> {
        let path = Path::new(folder).join(as_path(file));
        let is_plain = (folder.is_empty() || wire::is_plain(folder.as_bytes()))
            && (file.is_empty() || wire::is_plain(file));
        if !is_plain || self.is_hidden(&path) {
            return Err(Denial::new(
                Reason::Refused,
                "that path is no part of the export",
            ));
        }
        Ok(path)
    }

    /// The mount point of a disk that is away is an empty folder: the export itself, or one between the
    /// export and the mirror.
    pub(in crate::store) fn check_mounted(&self, folder: &str) -> Result<(), Denial> {
        if !self.tree.has_folders().map_err(unavailable)? {
            return Ok(());
        }

        let mut entries = self.tree.list(Path::new("")).map_err(unavailable)?;
        if entries.is_empty() {
            return Err(unusable(
                "it is empty or absent, as if its disk were away; `adopt --sync` fills a new mirror; if it is to be empty, put any file in it",
            ));
        }

        let mut above = PathBuf::new();
        for name in Path::new(folder).parent().into_iter().flatten() {
            if entries.iter().all(|entry| as_path(&entry.path) != name) {
                break;
            }

            above.push(name);
            let Ok(inside) = self.tree.list(&above) else {
                break;
            };
            if inside.is_empty() {
                return Err(unusable(
                    "the folder above the mirror is empty, as if its disk were away; if that is there, put any file in it",
                ));
            }
            entries = inside;
        }
        Ok(())
    }

    /// `None` if the file is lost, and a denial if that cannot be told.
    pub(in crate::store) fn unless_lost<T>(
        &self,
        folder: &str,
        outcome: io::Result<T>,
    ) -> Result<Option<T>, Denial> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error) if is_damage(&error) => {
                self.check_mounted(folder)?;
                Ok(None)
            }
            Err(error) => Err(unavailable(error)),
        }
    }

    /// The next paths below a mirror's `folder` that are `wanted`. There are none only at the end.
    pub(in crate::store) fn page(
        &self,
        folder: &str,
        after: &[u8],
        wanted: impl Fn(&FileInfo) -> bool,
    ) -> Result<Vec<FileInfo>, Denial> {
        let top = self.path(folder, b"")?;
        let mut after = after.to_vec();
        loop {
            let mut page = self.tree.page(&top, as_path(&after)).map_err(unavailable)?;
            let Some(last) = page.last() else {
                return Ok(page);
            };
            after = last.path.clone();

            page.retain(|entry| wanted(entry) && !self.is_hidden(&top.join(as_path(&entry.path))));
            if !page.is_empty() {
                return Ok(page);
            }
        }
    }
}
