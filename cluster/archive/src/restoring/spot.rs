//! Where an entry goes: a name in an open folder. No link below the root is ever followed, and no path
//! is too long, since each folder is opened from the one above it.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags, openat, renameat, renameat_with, unlinkat};
use rustix::io::Errno;

use super::selection::Selected;
use crate::index::as_path;
use crate::staging::{IfExists, parent};

/// Begins the name of whatever is not whole yet.
pub(super) const PARTIAL: &str = ".holdfast-partial-";

const TO_PASS_THROUGH: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

#[derive(Clone)]
pub(super) struct Spot {
    pub(super) folder: Rc<File>,
    pub(super) name: OsString,
    /// As the user would write it.
    pub(super) path: PathBuf,
}

/// Finds the spots of a selection.
pub(super) struct Spots {
    root: Spot,
    /// The folders on the way to the last one that was asked for, from the root down.
    open: Vec<OpenFolder>,
}

struct OpenFolder {
    name: OsString,
    folder: Rc<File>,
}

pub(super) fn partial_name(subject: &[u8]) -> OsString {
    format!("{PARTIAL}{}", &blake3::hash(subject).to_hex()[..24]).into()
}

impl Spots {
    pub(super) fn from(root: &Path) -> io::Result<Spots> {
        // A path such as `.` or `/` has no last name.
        let (above, name) = match root.file_name() {
            Some(name) => (parent(root), name),
            None => (root, OsStr::new(".")),
        };

        let folder = File::from(rustix::fs::open(above, TO_PASS_THROUGH, Mode::empty())?);
        let root = Spot {
            folder: Rc::new(folder),
            name: name.to_owned(),
            path: root.to_owned(),
        };
        Ok(Spots {
            root,
            open: Vec::new(),
        })
    }

    pub(super) fn of(&mut self, selected: Selected) -> io::Result<Spot> {
        let names = std::iter::once(&*self.root.name).chain(as_path(selected.path));
        let mut names = Vec::from_iter(names);
        let name = names.pop().unwrap_or_default().to_owned();

        let shared = self
            .open
            .iter()
            .zip(&names)
            .take_while(|(open, name)| open.name == **name);
        let shared = shared.count();
        self.open.truncate(shared);

        let mut folder = self
            .open
            .last()
            .map_or(&self.root.folder, |last| &last.folder)
            .clone();
        for &name in &names[shared..] {
            let opened = openat(
                &*folder,
                name,
                TO_PASS_THROUGH | OFlags::NOFOLLOW,
                Mode::empty(),
            )?;
            folder = Rc::new(opened.into());
            self.open.push(OpenFolder {
                name: name.to_owned(),
                folder: folder.clone(),
            });
        }
        Ok(Spot {
            folder,
            name,
            path: selected.below(&self.root.path),
        })
    }
}

impl Spot {
    pub(super) fn beside(&self, name: OsString) -> Spot {
        Spot {
            folder: self.folder.clone(),
            path: parent(&self.path).join(&name),
            name,
        }
    }

    /// Where it is put together. That follows from its name, so the next restore finds it.
    pub(super) fn partial(&self) -> Spot {
        self.beside(partial_name(self.name.as_bytes()))
    }

    /// A path to it, for the calls that take no folder.
    pub(super) fn reach(&self) -> PathBuf {
        let folder = PathBuf::from(format!("/proc/self/fd/{}", self.folder.as_raw_fd()));
        if folder.is_dir() {
            folder.join(&self.name)
        } else {
            self.path.clone()
        }
    }

    /// It never waits for a pipe. A file that it makes is private.
    pub(super) fn open(&self, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat(&*self.folder, &self.name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Of whatever is there. Closing such a handle drops no lock.
    pub(super) fn look(&self) -> io::Result<Option<Metadata>> {
        match self.open(OFlags::PATH) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened?.metadata().map(Some),
        }
    }

    /// Anything but a folder. It succeeds if nothing is there.
    pub(super) fn remove(&self) -> io::Result<()> {
        match unlinkat(&*self.folder, &self.name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// An empty folder that may be replaced gives way too.
    pub(super) fn rename_to(&self, to: &Spot, if_exists: IfExists) -> io::Result<()> {
        let rename = || renameat(&*self.folder, &self.name, &*to.folder, &to.name);
        if if_exists == IfExists::Replace {
            let outcome = rename();
            if outcome != Err(Errno::ISDIR) {
                return Ok(outcome?);
            }
            unlinkat(&*to.folder, &to.name, AtFlags::REMOVEDIR)?;
            return Ok(rename()?);
        }

        match renameat_with(
            &*self.folder,
            &self.name,
            &*to.folder,
            &to.name,
            RenameFlags::NOREPLACE,
        ) {
            // Some file systems cannot do both in one step.
            Err(Errno::INVAL | Errno::NOSYS) if to.look()?.is_some() => Err(Errno::EXIST.into()),
            Err(Errno::INVAL | Errno::NOSYS) => Ok(rename()?),
            outcome => Ok(outcome?),
        }
    }
}
