//! Replicas in a folder: `replicas/OWNER/REPLICA/PART`, beside `records/OWNER/RECORD`.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};
use wire::{Id, PeerId};

use crate::store::backend::{Backend, Draft, MARKER_START, Object, Place, StoredRecord, marker};

/// The absence of this file means that the disk is away.
const MARKER: &str = "store";

pub(crate) struct Files {
    root: PathBuf,
    marker: String,
}

fn sync_folder(path: &Path) -> io::Result<()> {
    let is_empty = path.as_os_str().is_empty();
    let folder = if is_empty { Path::new(".") } else { path };
    File::open(folder)?.sync_all()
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

/// Makes an owner's folder, and the folder of all owners above it, durably.
fn ensure_owner_folder(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        ensure_folder(parent(path))?;
        ensure_folder(path)?;
    }
    Ok(())
}

fn entries(path: &Path) -> io::Result<Vec<fs::DirEntry>> {
    match fs::read_dir(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.collect(),
    }
}

fn size_below(path: &Path) -> io::Result<u64> {
    let mut total = 0;
    for entry in entries(path)? {
        total += match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => size_below(&entry.path())?,
            Ok(metadata) => metadata.len(),
            Err(_) => 0,
        };
    }
    Ok(total)
}

fn id_of(entry: &fs::DirEntry) -> Option<Id> {
    entry.file_name().to_str()?.parse().ok()
}

fn sweep(incoming: &Path) -> io::Result<()> {
    for leftover in entries(incoming)? {
        let path = leftover.path();
        // A read-only disk must not keep the node from serving what it has.
        if fs::remove_dir_all(&path).is_err() {
            let _ = fs::remove_file(&path);
        }
    }
    Ok(())
}

impl Files {
    /// Opens the store below `root`, and sweeps what an earlier run left unfinished.
    pub(crate) fn open(root: &Path, node: PeerId) -> io::Result<Files> {
        let files = Files {
            root: std::path::absolute(root)?,
            marker: marker(node),
        };

        let marker_path = root.join(MARKER);
        let found = fs::read(&marker_path).unwrap_or_default();
        if found.starts_with(b"holdfast store ") && !found.starts_with(MARKER_START.as_bytes()) {
            return Err(io::Error::other(
                "its store was written by a later version of Holdfast",
            ));
        }

        sweep(&root.join("incoming"))?;

        // The key was just read from this very folder, so a marker that has rotted can be renewed.
        if found != files.marker.as_bytes() {
            let _ = fs::remove_file(&marker_path);
            write_new(&marker_path, files.marker.as_bytes())?;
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

    fn record_path(&self, owner: PeerId, record: Id) -> PathBuf {
        self.records_of(owner).join(record.to_string())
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
        let replicas = size_below(&self.root.join("replicas"))?;
        let records = size_below(&self.root.join("records"))?;
        Ok(replicas + records)
    }

    fn replicas(&self, owner: PeerId) -> io::Result<Vec<Id>> {
        let found = entries(&self.root.join(format!("replicas/{owner}")))?;
        Ok(found.iter().filter_map(id_of).collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        fs::read_dir(self.path(place))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        let file = File::open(self.path(place).join(part))?;
        Ok(Box::new(file))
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
        let path = self.path(place);
        let aside = self.incoming()?.join(Id::random().to_string());

        match fs::rename(&path, &aside) {
            Ok(()) => {
                sync_folder(parent(&path))?;
                fs::remove_dir_all(aside)
            }
            Err(error) if error.kind() == ErrorKind::StorageFull => fs::remove_dir_all(path),
            Err(error) => Err(error),
        }
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let mut records = Vec::new();
        for entry in entries(&self.records_of(owner))? {
            if let Some(id) = id_of(&entry) {
                let bytes = entry.metadata().map_or(0, |file| file.len());
                records.push(StoredRecord { id, bytes });
            }
        }
        Ok(records)
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        let file = File::open(self.record_path(owner, record))?;
        Ok(Box::new(file))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        let scratch = self.incoming()?;
        ensure_owner_folder(&self.records_of(owner))?;
        write_through(&scratch, &self.record_path(owner, record), bytes)
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        fs::remove_file(self.record_path(owner, record))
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
    parts: HashMap<String, DraftPart>,
    folder: TempDir,
    destination: PathBuf,
}

struct DraftPart {
    file: File,
    length: u64,
}

impl DraftPart {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;

        let before = self.length;
        self.length += bytes.len() as u64;
        write_behind(&self.file, before, self.length);
        Ok(())
    }
}

/// Starts writing out every full 8 MiB, so that the final sync has little left to wait for.
fn write_behind(file: &File, before: u64, after: u64) {
    const STEP: u64 = 8 << 20;
    #[cfg(target_os = "linux")]
    if before / STEP != after / STEP {
        let start = before / STEP * STEP;
        let length = std::num::NonZero::new(STEP);
        let _ = rustix::fs::fadvise(file, start, length, rustix::fs::Advice::DontNeed);
    }
}

impl Draft for FileDraft {
    fn append(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        if let Some(part) = self.parts.get_mut(name) {
            return part.append(bytes);
        }

        let file = File::create_new(self.folder.path().join(name))?;
        let part = DraftPart { file, length: 0 };
        let part = self.parts.entry(name.to_owned()).or_insert(part);
        part.append(bytes)
    }

    fn commit(self: Box<Self>) -> io::Result<()> {
        for part in self.parts.values() {
            part.file.sync_all()?;
        }
        sync_folder(self.folder.path())?;

        let owner = parent(&self.destination);
        ensure_owner_folder(owner)?;

        // Renaming onto a folder that has parts fails, so a replica is never replaced.
        fs::rename(self.folder.path(), &self.destination)?;
        sync_folder(owner)
    }
}
