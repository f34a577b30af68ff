//! A folder of this machine. Every path, and every link on it, is kept below that folder.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;
use wire::{FileInfo, Member};

use super::beneath::open_below;
use super::tree::{NewFile, Tree, kind_of, unless_absent};
use crate::store::backend::{Located, Object, Sharing, is_damage};
use crate::store::uncached::{Reading, Uncached};

/// It is opened anew each time, so that a disk that was swapped is seen.
pub(crate) struct Folder {
    pub(crate) root: PathBuf,
    pub(crate) sharing: Sharing,
}

struct Unnamed {
    file: File,
    folder: File,
    partial: String,
    name: OsString,
}

fn open_folder(root: &File, path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY;
    open_below(root, &Path::new(".").join(path), flags, Mode::empty())
}

/// Anything but a regular file counts as not found.
fn open_file(root: &File, path: &Path, flags: OFlags, mode: Mode) -> io::Result<File> {
    let file = open_below(root, path, flags, mode)?;
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(ErrorKind::NotFound.into())
    }
}

/// Its owner can read it, and nobody can run it.
fn file_mode(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o666 | 0o400)
}

/// `None` if it has gone since it was listed.
fn describe(folder: &File, name: &[u8]) -> io::Result<Option<FileInfo>> {
    let found = match rustix::fs::statat(folder, OsStr::from_bytes(name), AtFlags::SYMLINK_NOFOLLOW)
    {
        Err(Errno::NOENT) => return Ok(None),
        found => found?,
    };

    let kind = FileType::from_raw_mode(found.st_mode);
    Ok(Some(FileInfo {
        path: name.to_vec(),
        kind: kind_of(kind == FileType::RegularFile, kind == FileType::Directory),
        length: found.st_size as u64,
        modified: Some(
            found
                .st_mtime
                .saturating_mul(1000)
                .saturating_add(found.st_mtime_nsec as i64 / 1_000_000),
        ),
        mode: Some(found.st_mode & 0o7777),
    }))
}

impl Folder {
    fn top(&self) -> io::Result<File> {
        File::open(&self.root)
    }

    /// A link that leads out of the folder, or in a circle, counts as not found.
    fn open_to_read(&self, path: &Path, flags: OFlags) -> io::Result<File> {
        let opened = open_file(&self.top()?, path, OFlags::RDONLY | flags, Mode::empty());
        opened.map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::XDEV | Errno::LOOP) => ErrorKind::NotFound.into(),
            _ => error,
        })
    }

    /// Not in what may be the mount point of a disk that is away.
    fn make_root(&self) -> io::Result<()> {
        let Some(above) = self.root.parent().filter(|_| !self.root.exists()) else {
            return Ok(());
        };
        if fs::read_dir(above)?.next().is_none() {
            return Err(io::Error::other(
                "the folder above it is empty, as if its disk were away; if that is there, make the export's folder",
            ));
        }

        match fs::create_dir(&self.root) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => File::open(above)?.sync_all(),
        }
    }

    /// Gives the last of them.
    fn make_folders(&self, path: &Path) -> io::Result<File> {
        self.make_root()?;
        let mut folder = self.top()?;
        for name in path {
            if rustix::fs::mkdirat(&folder, name, Mode::from_raw_mode(0o755)).is_ok() {
                folder.sync_all()?;
            }
            folder = open_folder(&folder, Path::new(name))?;
        }
        Ok(folder)
    }

    fn open_for_writing(&self, path: &Path, mode: u32) -> io::Result<File> {
        let folder = self.make_folders(path.parent().unwrap_or(path))?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW;
        match open_file(&self.top()?, path, flags, file_mode(mode)) {
            // Backup programs make their files read-only.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => self.force_writable(path),
            opened => {
                folder.sync_all()?;
                opened
            }
        }
    }

    /// Opens a read-only file for writing, and leaves its permissions as they were.
    fn force_writable(&self, path: &Path) -> io::Result<File> {
        let top = self.top()?;
        let open = |access: OFlags| open_file(&top, path, access | OFlags::NOFOLLOW, Mode::empty());
        let readable = open(OFlags::RDONLY)?;
        let before = readable.metadata()?.permissions();

        readable.set_permissions(Permissions::from_mode(before.mode() | 0o200))?;
        let writable = open(OFlags::WRONLY);
        readable.set_permissions(before)?;
        writable
    }

    fn unlink(&self, path: &Path, flags: AtFlags) -> io::Result<()> {
        let folder = open_folder(&self.top()?, path.parent().unwrap_or(path))?;
        rustix::fs::unlinkat(&folder, path.file_name().unwrap_or_default(), flags)?;
        folder.sync_all()
    }
}

impl Tree for Folder {
    fn lanes(&self) -> usize {
        1
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<FileInfo>> {
        let Some(folder) = unless_absent(
            self.top()
                .and_then(|top| open_folder(&top, folder))
                .map(Some),
        )?
        else {
            return Ok(Vec::new());
        };

        let mut entries = Vec::new();
        for entry in Dir::read_from(&folder)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if !matches!(name, b"." | b"..") {
                entries.extend(describe(&folder, name)?);
            }
        }
        Ok(entries)
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        match self
            .open_to_read(path, OFlags::empty())
            .and_then(|file| file.metadata())
        {
            Ok(file) => Ok(Some(file.len())),
            Err(error) if is_damage(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn lengths(&self, paths: &[PathBuf]) -> io::Result<Vec<Option<u64>>> {
        paths.iter().map(|path| self.length(path)).collect()
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Object>> {
        self.open_for(path, Reading::Cached)
    }

    fn open_for(&self, path: &Path, reading: Reading) -> io::Result<Box<dyn Object>> {
        let open = |flags: OFlags| self.open_to_read(path, flags);
        Ok(match (self.sharing, reading) {
            (Sharing::Alone, Reading::Cached | Reading::Once) => Box::new(open(OFlags::empty())?),
            _ => Box::new(Uncached::open_with(open)?),
        })
    }

    fn create(&self, path: &Path, mode: u32) -> io::Result<Box<dyn NewFile>> {
        let folder = self.make_folders(path.parent().unwrap_or(path))?;
        let partial = wire::partial_name();
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        Ok(Box::new(Unnamed {
            file: open_file(&folder, Path::new(&partial), flags, file_mode(mode))?,
            folder,
            partial,
            name: path.file_name().unwrap_or_default().to_owned(),
        }))
    }

    fn write_at(&self, path: &Path, member: &Member, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.open_for_writing(path, member.mode)?;
        file.write_all_at(bytes, offset)?;
        if file.metadata()?.len() > member.file_length {
            file.set_len(member.file_length)?;
        }
        file.sync_all()
    }

    fn locate(&self, path: &Path) -> io::Result<Located> {
        self.open_to_read(path, OFlags::empty()).map(Located::Open)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        unless_absent(self.unlink(path, AtFlags::empty()))
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        self.make_folders(path).map(drop)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        unless_absent(self.unlink(path, AtFlags::REMOVEDIR))
    }
}

impl NewFile for Unnamed {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.file.sync_all()?;
        rustix::fs::renameat(&self.folder, &self.partial, &self.folder, &self.name)?;
        self.folder.sync_all()
    }
}

impl Drop for Unnamed {
    fn drop(&mut self) {
        let _ = rustix::fs::unlinkat(&self.folder, &self.partial, AtFlags::empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_path_comes_once_and_no_link_is_followed() {
        let root = tempfile::tempdir().unwrap();
        for file in ["a/x", "a/y/z", "a.b", "b"].map(|file| root.path().join(file)) {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            File::create(file).unwrap();
        }
        std::os::unix::fs::symlink(root.path().join("a"), root.path().join("link")).unwrap();
        let folder = Folder {
            root: root.path().into(),
            sharing: Sharing::Alone,
        };

        let paths = ["a", "a/x", "a/y", "a/y/z", "a.b", "b", "link"];
        for (done, after) in [""].iter().chain(&paths).enumerate() {
            let page = folder.page(Path::new(""), Path::new(after)).unwrap();
            let found = Vec::from_iter(
                page.into_iter()
                    .map(|entry| String::from_utf8(entry.path).unwrap()),
            );
            assert_eq!(found, paths[done..]);
        }
    }
}
