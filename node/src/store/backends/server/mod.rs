//! Replicas on an SFTP server, or behind rclone, which speaks SFTP too: `replicas/OWNER/REPLICA/PART`,
//! beside `records/OWNER/RECORD`. One that is being written or deleted has a flag in `incoming`.

mod draft;
mod files;
mod folders;
mod link;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::SystemTime;

use draft::{INCOMING, IfDropped, ServerDraft, erase, flag_path, raise_flag, replica_path};
use files::Access;
use folders::{Folders, Listed};
use link::{Link, Program};
use tokio::runtime::Handle;
use wire::{Id, PeerId, SftpPlace};

use crate::store::backend::{
    Backend, Draft, Kept, Object, Place, Site, StoredRecord, UnfinishedUpload, marker,
};

/// Reads at once, for one challenge or one download.
const LANES: usize = 8;

pub(crate) struct Server {
    folders: Arc<Folders>,
    marker: String,
}

fn place_of(flag: &Listed) -> Option<Place> {
    let (owner, replica) = flag.name.split_once('.')?;
    Some(Place {
        owner: owner.parse().ok()?,
        replica: replica.parse().ok()?,
    })
}

impl Server {
    pub(crate) fn over_ssh(place: &SftpPlace, store: PeerId, runtime: Handle) -> Server {
        let link = Link::new(Program::ssh(place), runtime);
        Server::new(
            link,
            place.path.trim_end_matches('/'),
            Access::Random,
            store,
        )
    }

    pub(crate) fn behind_rclone(remote: &str, store: PeerId, runtime: Handle) -> Server {
        Server::new(
            Link::new(Program::rclone(remote), runtime),
            "",
            Access::InOrder,
            store,
        )
    }

    fn new(link: Link, root: &str, access: Access, store: PeerId) -> Server {
        let folders = Folders {
            link: Arc::new(link),
            root: root.to_owned(),
            access,
        };
        Server {
            folders: Arc::new(folders),
            marker: marker(store),
        }
    }

    pub(crate) fn site(&self) -> &dyn Site {
        &*self.folders
    }

    fn begin(&self, place: Place, if_dropped: IfDropped) -> io::Result<ServerDraft> {
        self.check()?;
        ServerDraft::begin(self.folders.clone(), place, if_dropped)
    }

    fn bytes_in(&self, folder: &str) -> io::Result<u64> {
        Ok(self
            .folders
            .list(folder)?
            .iter()
            .map(|file| file.bytes)
            .sum())
    }
}

impl Backend for Server {
    fn check(&self) -> io::Result<()> {
        match self.folders.read_marker() {
            Ok(found) if found == self.marker.as_bytes() => Ok(()),
            Ok(_) => Err(io::Error::other("another store is in its place")),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(io::Error::other(
                "its folder is gone or empty, as if its disk were away",
            )),
            Err(error) => Err(error),
        }
    }

    fn lanes(&self) -> usize {
        if self.folders.access == Access::Random {
            LANES
        } else {
            1
        }
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        self.folders.free_bytes()
    }

    fn used_bytes(&self) -> io::Result<u64> {
        let mut total = 0;
        for owner in self.folders.list("replicas")? {
            total += self.bytes_in(&format!("records/{}", owner.name))?;
            for replica in self.folders.list(&format!("replicas/{}", owner.name))? {
                total += self.bytes_in(&format!("replicas/{}/{}", owner.name, replica.name))?;
            }
        }
        Ok(total)
    }

    /// A flag is raised before its folder is made, so the flags are listed last.
    fn replicas(&self, owner: PeerId) -> io::Result<Vec<Id>> {
        let found = self.folders.list(&format!("replicas/{owner}"))?;
        let flagged = Vec::from_iter(self.folders.list(INCOMING)?.iter().filter_map(place_of));

        let replicas = found.iter().filter_map(|folder| folder.name.parse().ok());
        Ok(replicas
            .filter(|&replica| !flagged.contains(&Place { owner, replica }))
            .collect())
    }

    fn parts(&self, place: Place) -> io::Result<Vec<String>> {
        let parts = self.folders.list(&replica_path(place))?;
        if parts.is_empty() || self.folders.exists(&flag_path(place))? {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(parts.into_iter().map(|part| part.name).collect())
    }

    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>> {
        self.folders
            .open(&format!("{}/{part}", replica_path(place)))
    }

    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()> {
        self.folders
            .write_whole(&format!("{}/{part}", replica_path(place)), bytes)
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>> {
        Ok(Box::new(self.begin(place, IfDropped::Erase)?))
    }

    fn kept(&self, place: Place) -> io::Result<Box<dyn Kept>> {
        Ok(Box::new(self.begin(place, IfDropped::Keep)?))
    }

    fn unfinished(&self) -> io::Result<Vec<UnfinishedUpload>> {
        let mut uploads = Vec::new();
        for flag in self.folders.list(INCOMING)? {
            let Some(place) = place_of(&flag) else {
                continue;
            };
            let parts = self.folders.list(&replica_path(place))?;

            let times = parts.iter().chain([&flag]).filter_map(|file| file.modified);
            uploads.push(UnfinishedUpload {
                place,
                bytes: parts.iter().map(|part| part.bytes).sum(),
                touched: times.max().unwrap_or_else(SystemTime::now),
            });
        }
        Ok(uploads)
    }

    fn discard(&self, place: Place) -> io::Result<()> {
        self.check()?;
        if self.folders.exists(&flag_path(place))? {
            erase(&self.folders, place)?;
        }
        Ok(())
    }

    /// A full disk takes no flag, and must still give its room back.
    fn remove(&self, place: Place) -> io::Result<()> {
        self.check()?;
        let _ = raise_flag(&self.folders, place);
        erase(&self.folders, place)
    }

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>> {
        let record = |file: &Listed| {
            Some(StoredRecord {
                id: file.name.parse().ok()?,
                bytes: file.bytes,
            })
        };
        Ok(self
            .folders
            .list(&format!("records/{owner}"))?
            .iter()
            .filter_map(record)
            .collect())
    }

    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>> {
        self.folders.open(&format!("records/{owner}/{record}"))
    }

    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()> {
        self.check()?;
        self.folders.ensure(&format!("records/{owner}"))?;
        self.folders
            .write_whole(&format!("records/{owner}/{record}"), bytes)
    }

    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()> {
        self.folders.remove(&format!("records/{owner}/{record}"))
    }
}
