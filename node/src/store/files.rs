//! Replicas in a folder: `replicas/OWNER/REPLICA/PART`, beside `records/OWNER/RECORD`.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};
use wire::{Id, PeerId};

use super::backend::{Backend, Draft, MARKER_START, Object, Place, StoredRecord, marker};

/// The absence of this file means that the disk is away.
const MARKER: &str = "store";

pub(crate) struct Files {
    root: PathBuf,
    marker: String,
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(if path.as_os_str().is_empty() {
        Path::new(".")
    } else {
        path
    })?
    .sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn write_through(scratch: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(scratch)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    sync_folder(parent(path))
}

/// Makes a file that only its owner can read: durably, whole or not at all.
pub(crate) fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write_through(parent(path), path, bytes)
}

/// Makes a folder whose parent exists, durably.
fn ensure_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync_folder(parent(path)),
    }
}

fn entries(path: &Path) -> io::Result<Vec<fs::DirEntry>> {
    match fs::read_dir(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.collect(),
    }
}

fn size_below(path: &Path) -> io::Result<u64> {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => size_below(&entry.path()),
        metadata => Ok(metadata.map_or(0, |metadata| metadata.len())),
    };
    entries(path)?.into_iter().map(size).sum()
}

impl Files {
    /// Opens the store below `root`, and sweeps what an earlier run left unfinished.
    pub(crate) fn open(root: &Path, node: PeerId) -> io::Result<Files> {
        let files = Files {
            root: std::path::absolute(root)?,
            marker: marker(node),
        };
        let (path, found) = (
            root.join(MARKER),
            fs::read(root.join(MARKER)).unwrap_or_default(),
        );
        if found.starts_with(b"holdfast store ") && !found.starts_with(MARKER_START.as_bytes()) {
            return Err(io::Error::other(
                "its store was written by a later version of Holdfast",
            ));
        }
        for leftover in entries(&root.join("incoming"))? {
            // A read-only disk must not keep the node from serving what it has.
            let _ =
                fs::remove_dir_all(leftover.path()).or_else(|_| fs::remove_file(leftover.path()));
        }
        // The key was just read from this very folder, so a marker that has rotted can be renewed.
        if found != files.marker.as_bytes() {
            let _ = fs::remove_file(&path);
            write_new(&path, files.marker.as_bytes())?;
        }
        Ok(files)
    }

    fn path(&self, place: Place) -> PathBuf {
        self.root
            .join(format!("replicas/{}/{}", place.owner, place.replica))
    }

    fn records_of(&self, owner: PeerId) -> PathBuf {
        self.root.join(format!("records/{owner}"))
    }

    /// The folder for what is not finished, and for what is being deleted.
    fn incoming(&self) -> io::Result<PathBuf> {
        self.check()?;
        let path = self.root.join("incoming");
        if !path.is_dir() {
            ensure_folder(&path)?;
        }
        Ok(path)
    }
}

impl Backend for Files {
    fn check(&self) -> io::Result<()> {
        match fs::read(self.root.join(MARKER)) {
            Ok(found) if found == self.marker.as_bytes() => Ok(()),
            Ok(_) => Err(io::Error::other("another node's disk is in its place")),
            Err(error) => Err(io::Error::other(format!(
                "its disk is not mounted or does not answer: {error}"
            ))),
        }
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        let disk = rustix::fs::statvfs(&self.root)?;
        Ok((disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize)))
    }

    fn used_bytes(&self) -> io::Result<u64> {
        Ok(size_below(&self.root.join("replicas"))? + size_below(&self.root.join("records"))?)
    }

    fn replicas(&self, owner: PeerId) -> io::Result<Vec<Id>> {
        let found = entries(&self.root.join(format!("replicas/{owner}")))?;
        Ok(found
            .iter()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        fs::read_dir(self.path(place))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(File::open(self.path(place).join(part))?))
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        write_through(&self.incoming()?, &self.path(place).join(part), bytes)
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        let folder = TempDir::new_in(self.incoming()?)?;
        Ok(Box::new(FileDraft {
            parts: HashMap::new(),
            folder,
            destination: self.path(place),
        }))
    }

    fn remove(&self, place: Place) -> io::Result<()> {
        // Moved aside first, so that a crash cannot leave half a replica that still counts.
        let (path, aside) = (
            self.path(place),
            self.incoming()?.join(Id::random().to_string()),
        );
        match fs::rename(&path, &aside) {
            Ok(()) => sync_folder(parent(&path)).and_then(|()| fs::remove_dir_all(aside)),
            Err(error) if error.kind() == ErrorKind::StorageFull => fs::remove_dir_all(path),
            Err(error) => Err(error),
        }
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let record = |entry: &fs::DirEntry| {
            let id = entry.file_name().to_str()?.parse().ok()?;
            Some(StoredRecord {
                id,
                bytes: entry.metadata().map_or(0, |file| file.len()),
            })
        };
        Ok(entries(&self.records_of(owner))?
            .iter()
            .filter_map(record)
            .collect())
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(File::open(
            self.records_of(owner).join(record.to_string()),
        )?))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        let scratch = self.incoming()?;
        let folder = self.records_of(owner);
        if !folder.is_dir() {
            ensure_folder(parent(&folder))?;
            ensure_folder(&folder)?;
        }
        write_through(&scratch, &folder.join(record.to_string()), bytes)
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        fs::remove_file(self.records_of(owner).join(record.to_string()))
    }
}

impl Object for File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match FileExt::read_at(self, &mut buffer[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }
}

struct FileDraft {
    /// Each part's file and length.
    parts: HashMap<String, (File, u64)>,
    folder: TempDir,
    destination: PathBuf,
}

/// Starts writing out every full 8 MiB, so that the final sync has little left to wait for.
fn write_behind(file: &File, before: u64, after: u64) {
    const STEP: u64 = 8 << 20;
    #[cfg(target_os = "linux")]
    if before / STEP != after / STEP {
        let advice = rustix::fs::Advice::DontNeed;
        let _ = rustix::fs::fadvise(
            file,
            before / STEP * STEP,
            std::num::NonZero::new(STEP),
            advice,
        );
    }
}

impl Draft for FileDraft {
    fn append(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        if !self.parts.contains_key(part) {
            self.parts.insert(
                part.to_owned(),
                (File::create_new(self.folder.path().join(part))?, 0),
            );
        }
        if let Some((file, length)) = self.parts.get_mut(part) {
            file.write_all(bytes)?;
            write_behind(file, *length, *length + bytes.len() as u64);
            *length += bytes.len() as u64;
        }
        Ok(())
    }

    fn commit(self: Box<Self>) -> io::Result<()> {
        self.parts
            .values()
            .try_for_each(|(file, _)| file.sync_all())?;
        sync_folder(self.folder.path())?;
        let owner = parent(&self.destination);
        if !owner.is_dir() {
            ensure_folder(parent(owner))?;
            ensure_folder(owner)?;
        }
        // Renaming onto a folder that has parts fails, so a replica is never replaced.
        fs::rename(self.folder.path(), &self.destination)?;
        sync_folder(owner)
    }
}
