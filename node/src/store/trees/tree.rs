//! What is asked of a place that has files.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use wire::{FileInfo, FileKind, Member};

use super::walk;
use crate::store::backend::{Located, Object};
use crate::store::uncached::Reading;

/// For a file that is the owner's alone.
pub(super) const PRIVATE: u32 = 0o600;

/// Paths begin at the place itself.
pub(crate) trait Tree: Send + Sync {
    /// How many requests are worth making side by side.
    fn lanes(&self) -> usize;

    /// Without folders there is no mount point either, so what is not there is gone.
    fn has_folders(&self) -> io::Result<bool> {
        Ok(true)
    }

    /// Each path is a bare name. A folder that does not exist is empty.
    fn list(&self, folder: &Path) -> io::Result<Vec<FileInfo>>;

    /// `None` unless a file is there.
    fn length(&self, path: &Path) -> io::Result<Option<u64>>;

    fn lengths(&self, paths: &[PathBuf]) -> io::Result<Vec<Option<u64>>> {
        let list = |folder: &Path| self.list(folder);
        walk::lengths(self.lanes(), paths, &list, &|path| self.length(path))
    }

    /// The next paths at any depth below a `folder`, from there. They follow `after` in some fixed order.
    fn page(&self, folder: &Path, after: &Path) -> io::Result<Vec<FileInfo>> {
        walk::page(self.lanes(), &|below| self.list(&folder.join(below)), after)
    }

    /// That it is not there may show only at the first read.
    fn open(&self, path: &Path) -> io::Result<Box<dyn Object>>;

    /// Only a folder of this machine has a cache to go past.
    fn open_for(&self, path: &Path, _reading: Reading) -> io::Result<Box<dyn Object>> {
        self.open(path)
    }

    /// It makes the folders above, and replaces what is there once it is finished.
    fn create(&self, path: &Path, mode: u32) -> io::Result<Box<dyn NewFile>>;

    /// Changes a member's file where it lies, and makes it if it is gone.
    fn write_at(
        &self,
        _path: &Path,
        _member: &Member,
        _offset: u64,
        _bytes: &[u8],
    ) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Whether what [`Tree::extend`] wrote stays when it is cut short.
    fn can_resume(&self) -> bool {
        false
    }

    /// Writes on after the first `keep` bytes of a file, which are none unless it can resume.
    fn extend(&self, path: &Path, _keep: u64) -> io::Result<Box<dyn NewFile>> {
        self.create(path, PRIVATE)
    }

    fn locate(&self, path: &Path) -> io::Result<Located>;

    /// Gives a `file` a second name here, or has its provider copy it.
    fn link(&self, _path: &Path, _file: &Located) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Succeeds if it is not there.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// With those above it, up to the place itself.
    fn make_folder(&self, path: &Path) -> io::Result<()>;

    /// It stays if it has anything in it.
    fn remove_folder(&self, path: &Path) -> io::Result<()>;

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        Ok(None)
    }
}

/// Dropping it may block.
pub(crate) trait NewFile: Send {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Returns once it is durable.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

pub(crate) fn write_whole(tree: &dyn Tree, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = tree.create(path, PRIVATE)?;
    file.append(bytes)?;
    file.finish()
}

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub(crate) fn as_text(path: &Path) -> io::Result<&str> {
    let text = path
        .to_str()
        .ok_or_else(|| io::Error::new(ErrorKind::InvalidFilename, "names there must be UTF-8"))?;
    Ok(text.trim_end_matches('/'))
}

/// What is not there needs no removing, and has nothing in it.
pub(super) fn unless_absent<T: Default>(outcome: io::Result<T>) -> io::Result<T> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        outcome => outcome,
    }
}

pub(super) fn kind_of(is_file: bool, is_folder: bool) -> FileKind {
    match (is_file, is_folder) {
        (true, _) => FileKind::File,
        (_, true) => FileKind::Folder,
        _ => FileKind::Other,
    }
}
