//! What the store needs from the place where bytes are kept. A kind of store implements
//! [`Backend`], with an [`Object`] to read a part and a [`Draft`] to write a new replica.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::SystemTime;

use rustix::io::Errno;
use wire::{BucketPlace, BucketSettings, Denial, Id, PeerId, Reason, SftpPlace};

use super::uncached::Reading;

/// Where one replica lives. Both names are of fixed form, so no request can name a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) owner: PeerId,
    pub(crate) replica: Id,
}

/// Whether other processes may be using a store at the same time.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Sharing {
    /// It is a node's, which holds a lock on it.
    #[default]
    Alone,
    /// It has no node. Nothing that another process may be writing is swept, and no cache is read.
    Shared,
}

pub(crate) trait Backend: Send + Sync {
    /// Succeeds only while this node's own storage is there.
    fn check(&self) -> io::Result<()>;
    /// How many reads are worth making side by side.
    fn lanes(&self) -> usize {
        1
    }
    fn free_bytes(&self) -> io::Result<Option<u64>>;
    /// Bytes in all finished replicas, and in all records.
    fn used_bytes(&self) -> io::Result<u64>;
    /// In any order. It may leave out those up to `after`, and those past a page from there.
    fn replicas(&self, owner: PeerId, after: Option<Id>) -> io::Result<Vec<Id>>;

    /// Whether deleting frees nothing by itself.
    fn keeps_deleted(&self) -> io::Result<bool> {
        Ok(false)
    }
    /// What a bucket says of itself.
    fn bucket_settings(&self) -> Option<BucketSettings> {
        None
    }
    /// The names of a finished replica's parts, or `NotFound`.
    fn parts(&self, place: Place) -> io::Result<Vec<String>>;
    fn open(&self, place: Place, part: &str) -> io::Result<Box<dyn Object>>;
    /// Only a store on this machine has a cache to go past.
    fn open_for(&self, place: Place, part: &str, _reading: Reading) -> io::Result<Box<dyn Object>> {
        self.open(place, part)
    }
    /// Adds a part to a finished replica: durably, whole or not at all.
    fn add(&self, place: Place, part: &str, bytes: &[u8]) -> io::Result<()>;
    /// The same with the bytes of a mirror's `file`, if that takes no traffic.
    fn link(&self, _place: Place, _part: &str, _file: &Located) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn draft(&self, place: Place) -> io::Result<Box<dyn Draft>>;
    fn remove(&self, place: Place) -> io::Result<()>;

    /// What has been kept of an unfinished upload, which may be nothing.
    fn kept(&self, place: Place) -> io::Result<Box<dyn Kept>>;
    fn unfinished(&self) -> io::Result<Vec<UnfinishedUpload>>;
    /// Succeeds if there is no such upload, and never touches a finished replica.
    fn discard(&self, place: Place) -> io::Result<()>;

    fn records(&self, owner: PeerId) -> io::Result<Vec<StoredRecord>>;
    fn open_record(&self, owner: PeerId, record: Id) -> io::Result<Box<dyn Object>>;
    /// Durably, whole or not at all.
    fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> io::Result<()>;
    fn remove_record(&self, owner: PeerId, record: Id) -> io::Result<()>;
}

/// Where a file of a mirror is, in terms that a store at the same provider understands.
pub(crate) enum Located {
    Open(File),
    Object { bucket: BucketPlace, key: String },
    OnServer { server: SftpPlace, path: PathBuf },
    BehindRclone { remote: String, path: String },
}

/// A place that may not be a store yet.
pub(crate) trait Site {
    /// `NotFound` only if the place answers, and has none.
    fn read_marker(&self) -> io::Result<Vec<u8>>;

    /// Some of the names at its top; none if it does not exist.
    fn names(&self) -> io::Result<Vec<String>>;

    /// Makes its last folder too, if need be.
    fn write_marker(&self, marker: &[u8]) -> io::Result<()>;
}

pub(crate) struct StoredRecord {
    pub(crate) id: Id,
    pub(crate) bytes: u64,
}

pub(crate) struct UnfinishedUpload {
    pub(crate) place: Place,
    pub(crate) bytes: u64,
    pub(crate) touched: SystemTime,
}

pub(crate) trait Object: Send + Sync {
    /// Fills `buffer`, or as much of it as the object has. Returns how much that was.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
}

/// The parts of an unfinished upload, as it left them. They need not be whole, or right.
pub(crate) trait Kept: Send {
    fn open(&self, part: &str) -> io::Result<Box<dyn Object>>;
    /// Says that these bytes, which are the next of the part, are to stay.
    fn retain(&mut self, part: &str, bytes: &[u8]) -> io::Result<()>;
    /// Gives a draft that begins with what was retained. If it is dropped, it is kept in its turn.
    fn go_on(self: Box<Self>) -> io::Result<Box<dyn Draft>>;
}

/// A replica that does not count yet. Dropping it removes it, unless it came from [`Kept`].
pub(crate) trait Draft: Send {
    fn append(&mut self, part: &str, bytes: &[u8]) -> io::Result<()>;
    /// Makes every part durable, and only then the replica visible.
    fn commit(self: Box<Self>) -> io::Result<()>;
}

/// The file or object whose absence means that a store is away.
pub(crate) const MARKER: &str = "store";

pub(super) const MARKER_START: &str = "holdfast store 1 ";

/// Says which version of the layout a store has, and whose it is.
pub(crate) fn marker(node: PeerId) -> String {
    format!("{MARKER_START}{node}\n")
}

/// The store that a marker names, if it has this version of the layout.
pub(crate) fn marked_as(marker: &[u8]) -> Option<PeerId> {
    std::str::from_utf8(marker)
        .ok()?
        .strip_prefix(MARKER_START)?
        .parse()
        .ok()
}

pub(super) fn is_damage(error: &io::Error) -> bool {
    let is_gone = matches!(
        error.kind(),
        ErrorKind::NotFound
            | ErrorKind::UnexpectedEof
            | ErrorKind::IsADirectory
            | ErrorKind::NotADirectory
    );
    let is_corrupt = matches!(
        Errno::from_io_error(error),
        Some(Errno::IO | Errno::BADMSG | Errno::ILSEQ)
    );

    is_gone || is_corrupt
}

/// Tells loss from an outage. Data is missing only if the error is one that damage gives and the
/// storage still answers as this node's own; anything else proves nothing about the data.
pub(crate) fn blame(backend: &dyn Backend, error: &io::Error) -> Denial {
    if let Err(absent) = backend.check() {
        return Denial::new(Reason::Unavailable, absent);
    }

    let reason = match error.kind() {
        ErrorKind::PermissionDenied => return forbidden("its store"),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => Reason::Full,
        _ if is_damage(error) => Reason::Missing,
        _ => Reason::Unavailable,
    };
    Denial::new(reason, error)
}

/// For files that are there, and that this process has no right to.
pub(super) fn forbidden(what: impl std::fmt::Display) -> Denial {
    Denial::forbidden(format!(
        "{what}, as user {}",
        rustix::process::geteuid().as_raw()
    ))
}

/// A failed write is a full or an absent disk, and never missing data.
pub(super) fn blame_write(backend: &dyn Backend, error: &io::Error) -> Denial {
    let denial = blame(backend, error);
    if denial.reason == Reason::Missing {
        Denial::new(Reason::Unavailable, error)
    } else {
        denial
    }
}

/// `None` if `outcome` shows loss, and a denial if it shows an outage.
pub(super) fn unless_lost<T>(outcome: Result<T, Denial>) -> Result<Option<T>, Denial> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(denial) if denial.reason == Reason::Missing => Ok(None),
        Err(denial) => Err(denial),
    }
}
