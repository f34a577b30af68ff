//! Files that an operator has exported, as the data of adopted replicas. The kernel keeps every
//! path, and every link on it, below the export.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use wire::{Amiss, Denial, FilePage, Member, Mirror, Reason};

use super::backend::{Object, is_damage};
use super::census;

/// `NAME=DIR`.
#[derive(Clone, Debug)]
pub struct Export {
    pub name: String,
    pub dir: PathBuf,
    /// Whether repairs may write in it.
    pub writable: bool,
}

impl FromStr for Export {
    type Err = String;

    fn from_str(text: &str) -> Result<Export, String> {
        match text.trim().split_once('=') {
            Some((name, dir)) if !name.is_empty() && !name.contains('/') && !dir.is_empty() => {
                Ok(Export {
                    name: name.into(),
                    dir: dir.into(),
                    writable: false,
                })
            }
            _ => Err(
                "an export is NAME=DIR, as in restic=/srv/mirror, with no slash in the name".into(),
            ),
        }
    }
}

#[cfg(target_os = "linux")]
fn open_below(root: &File, path: &Path, flags: OFlags, mode: Mode) -> io::Result<File> {
    use rustix::fs::ResolveFlags;
    let flags = flags | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY;
    Ok(rustix::fs::openat2(
        root,
        path,
        flags,
        mode,
        ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS,
    )?
    .into())
}

#[cfg(not(target_os = "linux"))]
fn open_below(_: &File, _: &Path, _: OFlags, _: Mode) -> io::Result<File> {
    Err(ErrorKind::Unsupported.into())
}

fn regular(file: File) -> io::Result<File> {
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(ErrorKind::NotFound.into())
    }
}

/// The members of one replica, with where each starts in the volume.
pub(super) struct Members {
    pub(super) mirror: Mirror,
    starts: Vec<u64>,
}

impl From<Mirror> for Members {
    fn from(mirror: Mirror) -> Members {
        let starts = mirror
            .members
            .iter()
            .scan(0, |end, member| {
                Some(std::mem::replace(end, *end + member.length))
            })
            .collect();
        Members { mirror, starts }
    }
}

/// Members, with their export open.
pub(super) struct Mirrored {
    members: std::sync::Arc<Members>,
    root: File,
    writable: bool,
}

fn unavailable(error: impl std::fmt::Display) -> Denial {
    Denial::new(
        Reason::Unavailable,
        format!("its export cannot be used: {error}"),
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

impl Mirrored {
    pub(super) fn open(
        exports: &[Export],
        members: std::sync::Arc<Members>,
    ) -> Result<Mirrored, Denial> {
        let export = exports
            .iter()
            .find(|export| export.name == members.mirror.export)
            .ok_or_else(|| unavailable("it is not exported"))?;
        // The mount point of a disk that is away looks just so.
        if fs::read_dir(&export.dir)
            .map_err(unavailable)?
            .next()
            .is_none()
        {
            return Err(unavailable(
                "it is empty, as if its disk were away; if that is there, put any file in it",
            ));
        }
        // So does one between the export and the mirror.
        let folder = export.dir.join(&members.mirror.folder);
        let nearest = folder
            .ancestors()
            .find(|above| above.exists())
            .filter(|&above| above != folder);
        if nearest
            .is_some_and(|above| fs::read_dir(above).is_ok_and(|mut names| names.next().is_none()))
        {
            return Err(unavailable(
                "the folder above the mirror is empty, as if its disk were away; if that is there, \
                 put any file in it",
            ));
        }

        Ok(Mirrored {
            members,
            root: File::open(&export.dir).map_err(unavailable)?,
            writable: export.writable,
        })
    }

    fn path(&self, member: &Member) -> PathBuf {
        Path::new(&self.members.mirror.folder).join(OsStr::from_bytes(&member.path))
    }

    /// `None` if the file is gone, or a link leads out of the export in its place.
    fn with_file<T>(
        &self,
        member: &Member,
        work: impl FnOnce(File) -> io::Result<T>,
    ) -> Result<Option<T>, Denial> {
        match open_below(
            &self.root,
            &self.path(member),
            OFlags::RDONLY,
            Mode::empty(),
        )
        .and_then(regular)
        .and_then(work)
        {
            Err(error)
                if is_damage(&error)
                    || matches!(
                        Errno::from_io_error(&error),
                        Some(Errno::XDEV | Errno::LOOP)
                    ) =>
            {
                Ok(None)
            }
            outcome => outcome.map(Some).map_err(unavailable),
        }
    }

    /// For each member that `length` bytes from `offset` touch: where in its file, and which of the bytes.
    fn pieces(
        &self,
        offset: u64,
        length: usize,
    ) -> impl Iterator<Item = (&Member, u64, std::ops::Range<usize>)> {
        let Members { mirror, starts } = &*self.members;
        let (first, end) = (
            starts
                .partition_point(|&start| start <= offset)
                .saturating_sub(1),
            offset.saturating_add(length as u64),
        );
        let touched = mirror
            .members
            .iter()
            .zip(starts)
            .skip(first)
            .take_while(move |(_, start)| **start < end);
        touched.filter_map(move |(member, &start)| {
            let (from, to) = (offset.max(start), end.min(start + member.length));
            (from < to).then(|| {
                (
                    member,
                    member.offset + from - start,
                    (from - offset) as usize..(to - offset) as usize,
                )
            })
        })
    }

    /// Fills `buffer`, with zeros where files fall short. Gives those places.
    pub(super) fn read(
        &self,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Vec<std::ops::Range<usize>>, Denial> {
        buffer.fill(0);
        let mut gaps = Vec::new();
        for (member, place, bytes) in self.pieces(offset, buffer.len()) {
            let read = self
                .with_file(member, |file| {
                    Object::read_at(&file, place, &mut buffer[bytes.clone()])
                })?
                .unwrap_or(0);
            gaps.extend((read < bytes.len()).then_some(bytes.start + read..bytes.end));
        }
        Ok(gaps)
    }

    pub(super) fn inspect(&self) -> Result<Vec<Amiss>, Denial> {
        let mut amiss = Vec::new();
        for member in &self.members.mirror.members {
            let found_length = self.with_file(member, |file| Ok(file.metadata()?.len()))?;
            amiss.extend((found_length != Some(member.file_length)).then(|| Amiss {
                member: member.clone(),
                found_length,
            }));
        }
        Ok(amiss)
    }

    /// A page of all the files in the mirrored folder.
    pub(super) fn files(&self, after: &[u8]) -> Result<FilePage, Denial> {
        let folder = Path::new(".").join(&self.members.mirror.folder);
        match open_below(
            &self.root,
            &folder,
            OFlags::RDONLY | OFlags::DIRECTORY,
            Mode::empty(),
        ) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(FilePage::default()),
            opened => census::page(&opened.map_err(unavailable)?, after).map_err(unavailable),
        }
    }

    /// Puts right bytes back into the files, making those that are gone.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Denial> {
        if !self.writable {
            return Err(Reason::ReadOnly.into());
        }
        let write = |(member, place, part): (&Member, u64, std::ops::Range<usize>)| {
            let file = self.for_writing(member)?;
            file.write_all_at(&bytes[part], place)?;
            if file.metadata()?.len() > member.file_length {
                file.set_len(member.file_length)?;
            }
            file.sync_all()
        };
        self.pieces(offset, bytes.len())
            .try_for_each(write)
            .map_err(|error| match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
                    Denial::new(Reason::Full, error)
                }
                _ if is_in_the_way(&error) => Denial::new(Reason::Refused, error),
                _ => unavailable(error),
            })
    }

    fn for_writing(&self, member: &Member) -> io::Result<File> {
        let (path, mut folder) = (self.path(member), self.root.try_clone()?);
        for name in path.parent().into_iter().flat_map(Path::iter) {
            let _ = rustix::fs::mkdirat(&folder, name, Mode::from_raw_mode(0o755));
            folder = open_below(
                &folder,
                Path::new(name),
                OFlags::RDONLY | OFlags::DIRECTORY,
                Mode::empty(),
            )?;
        }
        let open = |flags: OFlags, mode: u32| {
            open_below(
                &self.root,
                &path,
                flags | OFlags::NOFOLLOW,
                Mode::from_raw_mode(mode),
            )
            .and_then(regular)
        };
        match open(OFlags::WRONLY | OFlags::CREATE, member.mode & 0o666 | 0o400) {
            // Backup programs make their files read-only.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                let readable = open(OFlags::RDONLY, 0)?;
                let before = readable.metadata()?.permissions();
                readable.set_permissions(Permissions::from_mode(before.mode() | 0o200))?;
                let writable = open(OFlags::WRONLY, 0);
                readable.set_permissions(before).and(writable)
            }
            opened => folder.sync_all().and(opened),
        }
    }
}
