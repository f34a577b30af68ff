//! Replicas in a folder: `replicas/OWNER/REPLICA/PART`, beside `records/OWNER/RECORD`. New ones
//! grow in `incoming`, under the name `OWNER.REPLICA` if their upload can be resumed.

mod draft;
mod folders;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use draft::{FileDraft, KeptFiles};
pub(crate) use folders::write_new;
use folders::{
    ensure_folder, ensure_owner_folder, entries, parent, size_below, sync_folder, write_through,
};
use rustix::fs::{AtFlags, CWD};
use tempfile::TempDir;

use wire::{Id, PeerId};

use crate::store::backend::{
    Backend, Draft, Kept, Located, MARKER, MARKER_START, Object, Place, Sharing, Site,
    StoredRecord, UnfinishedUpload, marker,
};
use crate::store::uncached::{ReadOnce, Reading, Uncached};

/// In a shared store, what cannot be resumed is swept once nobody has touched it for this long.
const SCRATCH_LIFE: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Files {
    root: PathBuf,
    marker: String,
    sharing: Sharing,
}

fn id_of(entry: &fs::DirEntry) -> Option<Id> {
    entry.file_name().to_str()?.parse().ok()
}

/// `None` unless it is an upload that can be resumed.
fn place_of(incoming: &fs::DirEntry) -> Option<Place> {
    let name = incoming.file_name();
    let (owner, replica) = name.to_str()?.split_once('.')?;
    Some(Place {
        owner: owner.parse().ok()?,
        replica: replica.parse().ok()?,
    })
}

fn unfinished_upload(place: Place, folder: &Path) -> io::Result<UnfinishedUpload> {
    Ok(UnfinishedUpload {
        place,
        touched: last_touched(folder)?,
        bytes: size_below(folder)?,
    })
}

/// When it, or anything in it, was last written.
fn last_touched(path: &Path) -> io::Result<SystemTime> {
    let own = path.metadata()?;
    let mut touched = own.modified()?;
    if own.is_dir() {
        for part in entries(path)? {
            touched = touched.max(part.metadata()?.modified()?);
        }
    }
    Ok(touched)
}

fn sweep(incoming: &Path, sharing: Sharing) -> io::Result<()> {
    let is_stale = |path: &Path| {
        last_touched(path).is_ok_and(|at| at.elapsed().is_ok_and(|age| age > SCRATCH_LIFE))
    };

    for leftover in entries(incoming)? {
        if place_of(&leftover).is_some()
            || sharing == Sharing::Shared && !is_stale(&leftover.path())
        {
            continue;
        }

        let path = leftover.path();
        // A read-only disk must not keep the node from serving what it has.
        if fs::remove_dir_all(&path).is_err() {
            let _ = fs::remove_file(&path);
        }
    }
    Ok(())
}

impl Files {
    /// Opens the store below `root`, and sweeps what an earlier run left and nobody can resume.
    pub(crate) fn open(root: &Path, node: PeerId) -> io::Result<Files> {
        let files = Files {
            root: std::path::absolute(root)?,
            marker: marker(node),
            sharing: Sharing::Alone,
        };

        let marker_path = root.join(MARKER);
        let found = fs::read(&marker_path).unwrap_or_default();
        if found.starts_with(b"holdfast store ") && !found.starts_with(MARKER_START.as_bytes()) {
            return Err(io::Error::other(
                "its store was written by a later version of Holdfast",
            ));
        }

        sweep(&root.join("incoming"), Sharing::Alone)?;

        // The key was just read from this very folder, so a marker that has rotted can be renewed.
        if found != files.marker.as_bytes() {
            let _ = fs::remove_file(&marker_path);
            write_new(&marker_path, files.marker.as_bytes())?;
        }
        Ok(files)
    }

    /// A store with no node. Nothing is touched until it is used.
    pub(crate) fn shared(root: &Path, store: PeerId) -> Files {
        Files {
            root: root.to_owned(),
            marker: marker(store),
            sharing: Sharing::Shared,
        }
    }

    fn path(&self, place: Place) -> PathBuf {
        self.root
            .join(format!("replicas/{}/{}", place.owner, place.replica))
    }

    fn unfinished_path(&self, place: Place) -> PathBuf {
        self.root
            .join(format!("incoming/{}.{}", place.owner, place.replica))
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

    fn replicas(&self, owner: PeerId, _after: Option<Id>) -> io::Result<Vec<Id>> {
        let found = entries(&self.root.join(format!("replicas/{owner}")))?;
        Ok(found.iter().filter_map(id_of).collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        fs::read_dir(self.path(place))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        self.open_for(place, part, Reading::Cached)
    }

    fn open_for(&self, place: Place, part: &str, reading: Reading) -> io::Result<Box<dyn Object>> {
        let path = self.path(place).join(part);
        Ok(match (self.sharing, reading) {
            (Sharing::Alone, Reading::Cached) => Box::new(File::open(path)?),
            (Sharing::Alone, Reading::Once) => Box::new(ReadOnce::open(&path)?),
            _ => Box::new(Uncached::open(&path)?),
        })
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        write_through(&self.incoming()?, &self.path(place).join(part), bytes)
    }

    fn link(&self, place: Place, part: &str, file: &Located) -> io::Result<()> {
        let Located::Open(file) = file else {
            return Err(ErrorKind::Unsupported.into());
        };
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        rustix::fs::linkat(
            CWD,
            source,
            CWD,
            self.path(place).join(part),
            AtFlags::SYMLINK_FOLLOW,
        )?;
        sync_folder(&self.path(place))
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        let incoming = self.incoming()?;
        if self.sharing == Sharing::Shared {
            sweep(&incoming, self.sharing)?;
        }

        let folder = TempDir::new_in(incoming)?;
        Ok(Box::new(FileDraft::temporary(folder, self.path(place))))
    }

    fn kept(&self, place: Place) -> io::Result<Box<dyn Kept>> {
        self.incoming()?;
        let folder = self.unfinished_path(place);
        Ok(Box::new(KeptFiles::new(folder, self.path(place))))
    }

    fn unfinished(&self) -> io::Result<Vec<UnfinishedUpload>> {
        let mut uploads = Vec::new();
        for folder in entries(&self.root.join("incoming"))? {
            if let Some(place) = place_of(&folder) {
                // It may have been finished just now.
                uploads.extend(unfinished_upload(place, &folder.path()));
            }
        }
        Ok(uploads)
    }

    fn discard(&self, place: Place) -> io::Result<()> {
        match fs::remove_dir_all(self.unfinished_path(place)) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.check(),
            removed => removed,
        }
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
        Ok(Box::new(File::open(self.record_path(owner, record))?))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        let scratch = self.incoming()?;
        ensure_owner_folder(&self.records_of(owner))?;
        write_through(&scratch, &self.record_path(owner, record), bytes)
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        self.check()?;
        fs::remove_file(self.record_path(owner, record))
    }
}

impl Site for Files {
    fn read_marker(&self) -> io::Result<Vec<u8>> {
        fs::read(self.root.join(MARKER))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let found = entries(&self.root)?;
        Ok(found
            .iter()
            .map(|entry| entry.file_name().to_string_lossy().into_owned())
            .collect())
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        ensure_folder(&self.root)?;
        write_new(&self.root.join(MARKER), marker)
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
