//! Files that get their name only when they are whole.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{fs, io};

use common::{Doing, Error, Result};
use tempfile::TempPath;

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn exists_already(path: &Path) -> Error {
    Error::failed(format!("{} exists already", path.display()))
        .hint("choose another name, or add --overwrite")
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
    Ok(rustix::fs::linkat(CWD, from, CWD, to, AtFlags::SYMLINK_FOLLOW)?)
}

impl Staged {
    /// A file that only its owner can read, on the disk of `destination`.
    pub fn beside(destination: &Path) -> Result<Staged> {
        let folder = parent(destination);
        let named = || {
            temporary()
                .tempfile_in(folder)
                .map(|file| file.into_parts())
                .map(|(file, name)| (file, Some(name)))
        };
        let made = nameless(folder).map_or_else(named, |file| Ok((file, None)));
        let (file, name) = made.doing(|| format!("write in {}", folder.display()))?;
        Ok(Staged { file, name, destination: destination.to_owned() })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the file durable, and then gives it its name.
    pub fn publish(self, overwrite: bool) -> Result<()> {
        let Staged { file, name, destination } = self;
        let named = file.sync_all().and_then(|()| match (name, overwrite) {
            (Some(name), true) => Ok(name.persist(&destination)?),
            (Some(name), false) => Ok(name.persist_noclobber(&destination)?),
            (None, false) => link(&file, &destination),
            (None, true) => {
                let linked = temporary().make_in(parent(&destination), |path| link(&file, path))?;
                Ok(linked.persist(&destination)?)
            }
        });
        match named.and_then(|()| {
            fs::File::open(parent(&destination)).map_or(Ok(()), |folder| folder.sync_all())
        }) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(exists_already(&destination))
            }
            outcome => outcome.doing(|| format!("write {}", destination.display())),
        }
    }
}
