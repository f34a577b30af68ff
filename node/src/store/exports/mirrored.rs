//! Files that an operator has exported, as the data of adopted replicas. The kernel keeps every
//! path, and every link on it, below the export.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use wire::{Amiss, Denial, FilePage, Member, Mirror, Reason};

use super::backend::{Object, is_damage};
use super::listing;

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
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
    let opened = rustix::fs::openat2(root, path, flags, mode, resolve)?;
    Ok(opened.into())
}

#[cfg(not(target_os = "linux"))]
fn open_below(_: &File, _: &Path, _: OFlags, _: Mode) -> io::Result<File> {
    Err(ErrorKind::Unsupported.into())
}

fn open_folder(root: &File, path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY;
    open_below(root, path, flags, Mode::empty())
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

/// The members of one replica, with where each starts in the volume.
pub(super) struct Members {
    pub(super) mirror: Mirror,
    starts: Vec<u64>,
}

impl From<Mirror> for Members {
    fn from(mirror: Mirror) -> Members {
        let mut starts = Vec::with_capacity(mirror.members.len());
        let mut end = 0;
        for member in &mirror.members {
            starts.push(end);
            end += member.length;
        }

        Members { mirror, starts }
    }
}

/// The share of one member in a read or a write.
struct Piece<'a> {
    member: &'a Member,
    file_offset: u64,
    /// Which of the bytes that are read or written.
    range: Range<usize>,
}

impl Members {
    /// A piece for each member that `length` bytes from `offset` touch.
    fn pieces(&self, offset: u64, length: usize) -> impl Iterator<Item = Piece<'_>> {
        let end = offset.saturating_add(length as u64);
        let begun = self.starts.partition_point(|&start| start <= offset);
        let members = self.mirror.members.iter().zip(&self.starts);
        let touched = members
            .skip(begun.saturating_sub(1))
            .take_while(move |(_, start)| **start < end);

        touched.filter_map(move |(member, &start)| {
            let from = offset.max(start);
            let to = end.min(start + member.length);
            (from < to).then(|| Piece {
                member,
                file_offset: member.offset + from - start,
                range: (from - offset) as usize..(to - offset) as usize,
            })
        })
    }
}

/// Members, with their export open.
pub(super) struct Mirrored {
    members: Arc<Members>,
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

/// Whether a link leads out of the export, or in a circle.
fn is_bad_link(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::XDEV | Errno::LOOP))
}

fn blame_write(error: io::Error) -> Denial {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Denial::new(Reason::Full, error),
        _ if is_in_the_way(&error) => Denial::new(Reason::Refused, error),
        _ => unavailable(error),
    }
}

fn is_empty_folder(path: &Path) -> io::Result<bool> {
    Ok(fs::read_dir(path)?.next().is_none())
}

/// The mount point of a disk that is away is an empty folder: the export itself, or one between
/// the export and the mirror.
fn check_mounted(export: &Export, mirror: &Mirror) -> Result<(), Denial> {
    if is_empty_folder(&export.dir).map_err(unavailable)? {
        return Err(unavailable(
            "it is empty, as if its disk were away; if that is there, put any file in it",
        ));
    }

    let folder = export.dir.join(&mirror.folder);
    if let Some(nearest) = folder.ancestors().find(|above| above.exists())
        && nearest != folder
        && is_empty_folder(nearest).unwrap_or(false)
    {
        return Err(unavailable(
            "the folder above the mirror is empty, as if its disk were away; if that is there, \
             put any file in it",
        ));
    }
    Ok(())
}

impl Mirrored {
    pub(super) fn open(exports: &[Export], members: Arc<Members>) -> Result<Mirrored, Denial> {
        let export = exports
            .iter()
            .find(|export| export.name == members.mirror.export)
            .ok_or_else(|| unavailable("it is not exported"))?;
        check_mounted(export, &members.mirror)?;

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
        let path = self.path(member);
        let opened = open_file(&self.root, &path, OFlags::RDONLY, Mode::empty());

        match opened.and_then(work) {
            Ok(value) => Ok(Some(value)),
            Err(error) if is_damage(&error) || is_bad_link(&error) => Ok(None),
            Err(error) => Err(unavailable(error)),
        }
    }

    /// Fills `buffer`, with zeros where files fall short. Gives those places.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Vec<Range<usize>>, Denial> {
        buffer.fill(0);

        let mut gaps = Vec::new();
        for piece in self.members.pieces(offset, buffer.len()) {
            let bytes = &mut buffer[piece.range.clone()];
            let read = |file: File| Object::read_at(&file, piece.file_offset, bytes);
            let length = self.with_file(piece.member, read)?.unwrap_or(0);

            if length < piece.range.len() {
                gaps.push(piece.range.start + length..piece.range.end);
            }
        }
        Ok(gaps)
    }

    pub(super) fn inspect(&self) -> Result<Vec<Amiss>, Denial> {
        let mut amiss = Vec::new();
        for member in &self.members.mirror.members {
            let found_length = self.with_file(member, |file| Ok(file.metadata()?.len()))?;
            if found_length != Some(member.file_length) {
                amiss.push(Amiss {
                    member: member.clone(),
                    found_length,
                });
            }
        }
        Ok(amiss)
    }

    /// A page of all the files in the mirrored folder.
    pub(super) fn files(&self, after: &[u8]) -> Result<FilePage, Denial> {
        let path = Path::new(".").join(&self.members.mirror.folder);
        match open_folder(&self.root, &path) {
            Ok(folder) => listing::page(&folder, after).map_err(unavailable),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(FilePage::default()),
            Err(error) => Err(unavailable(error)),
        }
    }

    /// Puts right bytes back into the files, making those that are gone.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Denial> {
        if !self.writable {
            return Err(Reason::ReadOnly.into());
        }

        for piece in self.members.pieces(offset, bytes.len()) {
            self.write_piece(piece, bytes).map_err(blame_write)?;
        }
        Ok(())
    }

    fn write_piece(&self, piece: Piece, bytes: &[u8]) -> io::Result<()> {
        let file = self.open_for_writing(piece.member)?;
        file.write_all_at(&bytes[piece.range], piece.file_offset)?;

        if file.metadata()?.len() > piece.member.file_length {
            file.set_len(piece.member.file_length)?;
        }
        file.sync_all()
    }

    fn open_for_writing(&self, member: &Member) -> io::Result<File> {
        let path = self.path(member);
        let folder = self.create_folders_above(&path)?;

        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW;
        let mode = Mode::from_raw_mode(member.mode & 0o666 | 0o400);
        match open_file(&self.root, &path, flags, mode) {
            // Backup programs make their files read-only.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => self.force_writable(&path),
            opened => {
                folder.sync_all()?;
                opened
            }
        }
    }

    /// Gives the folder that holds `path`.
    fn create_folders_above(&self, path: &Path) -> io::Result<File> {
        let mut folder = self.root.try_clone()?;
        for name in path.parent().into_iter().flat_map(Path::iter) {
            let _ = rustix::fs::mkdirat(&folder, name, Mode::from_raw_mode(0o755));
            folder = open_folder(&folder, Path::new(name))?;
        }
        Ok(folder)
    }

    /// Opens a read-only file for writing, and leaves its permissions as they were.
    fn force_writable(&self, path: &Path) -> io::Result<File> {
        let open =
            |access: OFlags| open_file(&self.root, path, access | OFlags::NOFOLLOW, Mode::empty());
        let readable = open(OFlags::RDONLY)?;
        let before = readable.metadata()?.permissions();

        readable.set_permissions(Permissions::from_mode(before.mode() | 0o200))?;
        let writable = open(OFlags::WRONLY);
        readable.set_permissions(before)?;

        writable
    }
}
