//! Files that get their name only when they are whole.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use common::{Doing, Error, Result};
use tempfile::TempPath;

pub fn parent(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

pub fn exists_already(path: &Path) -> Error {
    Error::refused(format!("{} exists already", path.display()))
        .hint("choose another name, or add --overwrite")
}

/// What to do about a file that is in the way.
#[derive(Clone, Copy, PartialEq)]
pub enum IfExists {
    Fail,
    Replace,
}

/// Where the system allows, the file has no name at all until then, so even a crash leaves
/// nothing behind.
pub struct Staged {
    file: File,
    name: Option<TempPath>,
    destination: PathBuf,
}

fn temporary() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".holdfast-");
    builder
}

#[cfg(target_os = "linux")]
fn nameless(folder: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags};
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR).ok()?;
    Path::new("/proc/self/fd").is_dir().then(|| file.into())
}

#[cfg(not(target_os = "linux"))]
fn nameless(_: &Path) -> Option<File> {
    None
}

fn link(file: &File, to: &Path) -> io::Result<()> {
    use rustix::fs::{AtFlags, CWD};
    let from = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    Ok(rustix::fs::linkat(
        CWD,
        from,
        CWD,
        to,
        AtFlags::SYMLINK_FOLLOW,
    )?)
}

impl Staged {
    /// A file that only its owner can read, on the disk of `destination`.
    pub fn beside(destination: &Path) -> Result<Staged> {
        let folder = parent(destination);
        let destination = destination.to_owned();
        if let Some(file) = nameless(folder) {
            return Ok(Staged {
                file,
                name: None,
                destination,
            });
        }

        let made = temporary().tempfile_in(folder);
        let (file, name) = made
            .doing(|| format!("write in {}", folder.display()))?
            .into_parts();
        Ok(Staged {
            file,
            name: Some(name),
            destination,
        })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the file durable, and then gives it its name.
    pub fn publish(self, if_exists: IfExists) -> Result<()> {
        let destination = self.destination.clone();
        match self.sync_and_name(if_exists) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(exists_already(&destination))
            }
            outcome => outcome.doing(|| format!("write {}", destination.display())),
        }
    }

    fn sync_and_name(self, if_exists: IfExists) -> io::Result<()> {
        let Staged {
            file,
            name,
            destination,
        } = self;
        let folder = parent(&destination);
        file.sync_all()?;

        match (name, if_exists) {
            (Some(name), IfExists::Replace) => name.persist(&destination)?,
            (Some(name), IfExists::Fail) => name.persist_noclobber(&destination)?,
            (None, IfExists::Fail) => link(&file, &destination)?,
            (None, IfExists::Replace) => {
                let linked = temporary().make_in(folder, |path| link(&file, path))?;
                linked.persist(&destination)?;
            }
        }

        // A folder that can be written and not read cannot be synced.
        File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
    }
}
