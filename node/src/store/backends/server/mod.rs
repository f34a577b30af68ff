//! Replicas on an SFTP server, or behind rclone: `replicas/OWNER/REPLICA/PART`, beside
//! `records/OWNER/RECORD`. One that is being written or deleted has a flag in `incoming`.

mod draft;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use draft::{INCOMING, IfDropped, ServerDraft, erase, flag_path, raise_flag, replica_path};
use wire::{FileInfo, Id, PeerId};

use crate::store::backend::{
    Backend, Draft, Kept, Located, MARKER, Object, Place, Site, StoredRecord, UnfinishedUpload,
    marker,
};
use crate::store::trees::{Tree, write_whole};

pub(crate) struct Server {
    tree: Arc<dyn Tree>,
    marker: String,
}

fn name_of(file: &FileInfo) -> String {
    String::from_utf8_lossy(&file.path).into_owned()
}

fn place_of(flag: &FileInfo) -> Option<Place> {
    let name = name_of(flag);
    let (owner, replica) = name.split_once('.')?;
    Some(Place {
        owner: owner.parse().ok()?,
        replica: replica.parse().ok()?,
    })
}

fn record_path(owner: PeerId, record: Id) -> PathBuf {
    format!("records/{owner}/{record}").into()
}

impl Server {
    pub(crate) fn new(tree: impl Tree + 'static, store: PeerId) -> Server {
        Server {
            tree: Arc::new(tree),
            marker: marker(store),
        }
    }

    fn list(&self, folder: impl AsRef<Path>) -> io::Result<Vec<FileInfo>> {
        self.tree.list(folder.as_ref())
    }

    fn is_flagged(&self, place: Place) -> io::Result<bool> {
        Ok(self.tree.length(&flag_path(place))?.is_some())
    }

    fn begin(&self, place: Place, if_dropped: IfDropped) -> io::Result<ServerDraft> {
        self.check()?;
        ServerDraft::begin(self.tree.clone(), place, if_dropped)
    }

    fn bytes_in(&self, folder: String) -> io::Result<u64> {
        Ok(self.list(folder)?.iter().map(|file| file.length).sum())
    }
}

impl Site for Server {
    fn read_marker(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; 256];
        let length = self.tree.open(Path::new(MARKER))?.read_at(0, &mut bytes)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.list("")?.iter().map(name_of).collect())
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        write_whole(&*self.tree, Path::new(MARKER), marker)
    }
}

impl Backend for Server {
    fn check(&self) -> io::Result<()> {
        match self.read_marker() {
            Ok(found) if found == self.marker.as_bytes() => Ok(()),
            Ok(_) => Err(io::Error::other("another store is in its place")),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(io::Error::other(
                "its folder is gone or empty, as if its disk were away",
            )),
            Err(error) => Err(error),
        }
    }

    fn lanes(&self) -> usize {
        self.tree.lanes()
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        self.tree.free_bytes()
    }

    fn used_bytes(&self) -> io::Result<u64> {
        let mut total = 0;
        for owner in self.list("replicas")?.iter().map(name_of) {
            total += self.bytes_in(format!("records/{owner}"))?;
            for replica in self.list(format!("replicas/{owner}"))?.iter().map(name_of) {
                total += self.bytes_in(format!("replicas/{owner}/{replica}"))?;
            }
        }
        Ok(total)
    }

    /// A flag is raised before its folder is made, so the flags are listed last.
    fn replicas(&self, owner: PeerId, _after: Option<Id>) -> io::Result<Vec<Id>> {
        let found = self.list(format!("replicas/{owner}"))?;
        let flagged = Vec::from_iter(self.list(INCOMING)?.iter().filter_map(place_of));

        let replicas = found
            .iter()
            .filter_map(|folder| name_of(folder).parse().ok());
        Ok(replicas
            .filter(|&replica| !flagged.contains(&Place { owner, replica }))
            .collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        let parts = self.list(replica_path(place))?;
        if parts.is_empty() || self.is_flagged(place)? {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(parts.iter().map(name_of).collect())
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        self.tree.open(&replica_path(place).join(part))
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        write_whole(&*self.tree, &replica_path(place).join(part), bytes)
    }

    fn link(&self, place: Place, part: &str, file: &Located) -> io::Result<()> {
        self.tree.link(&replica_path(place).join(part), file)
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        Ok(Box::new(self.begin(place, IfDropped::Erase)?))
    }

    fn kept(&self, place: Place) -> io::Result<Box<dyn Kept>> {
        Ok(Box::new(self.begin(place, IfDropped::Keep)?))
    }

    fn unfinished(&self) -> io::Result<Vec<UnfinishedUpload>> {
        let mut uploads = Vec::new();
        for flag in self.list(INCOMING)? {
            let Some(place) = place_of(&flag) else {
                continue;
            };
            let parts = self.list(replica_path(place))?;

            let latest = parts
                .iter()
                .chain([&flag])
                .filter_map(|file| file.modified)
                .max();
            let touched = latest.and_then(|millis| {
                UNIX_EPOCH.checked_add(Duration::from_millis(millis.try_into().ok()?))
            });
            uploads.push(UnfinishedUpload {
                place,
                bytes: parts.iter().map(|part| part.length).sum(),
                touched: touched.unwrap_or_else(SystemTime::now),
            });
        }
        Ok(uploads)
    }

    fn discard(&self, place: Place) -> io::Result<()> {
        self.check()?;
        if self.is_flagged(place)? {
            erase(&*self.tree, place)?;
        }
        Ok(())
    }

    /// A full disk takes no flag, and must still give its room back.
    fn remove(&self, place: Place) -> io::Result<()> {
        self.check()?;
        let _ = raise_flag(&*self.tree, place);
        erase(&*self.tree, place)
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let record = |file: &FileInfo| {
            Some(StoredRecord {
                id: name_of(file).parse().ok()?,
                bytes: file.length,
            })
        };
        Ok(self
            .list(format!("records/{owner}"))?
            .iter()
            .filter_map(record)
            .collect())
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        self.tree.open(&record_path(owner, record))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        self.check()?;
        write_whole(&*self.tree, &record_path(owner, record), bytes)
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        self.tree.remove(&record_path(owner, record))
    }
}
