//! Writes files to a mirror. Each has matched the hashes of its version before it appears there.

use std::fs::File;
use std::path::Path;

use archive::index::{Entry, PieceKey, as_path};
use archive::media::{SourceFile, Window};
use archive::repository::{Layer, Repository};
use archive::source_errors::{changed, unreadable};
use common::{FILES_AT_ONCE, Meter, Result, in_lanes};
use parking_lot::Mutex;
use por::Medium;
use snapshot::Time;
use wire::IfPresent;

use crate::transfer::{NewFile, PlainMirror, Take};

/// Where the files of a version are read from.
pub(crate) enum Origin<'a> {
    Folder(&'a Path),
    Mirror(Box<PlainMirror<'a>>),
}

pub(super) struct Copier<'a> {
    pub(super) origin: &'a Origin<'a>,
    pub(super) mirror: &'a PlainMirror<'a>,
    pub(super) key: &'a PieceKey,
    pub(super) meter: Meter<'a>,
    pub(super) repository: Repository,
    /// When the version began to be read.
    pub(super) began: Time,
}

#[derive(Clone, Copy)]
pub(super) struct Copy<'a> {
    pub(super) entry: &'a Entry,
    pub(super) if_present: IfPresent,
}

/// In milliseconds.
fn modified(entry: &Entry) -> Time {
    let (seconds, nanoseconds) = entry.attributes.unwrap_or_default().modified;
    Time(
        seconds
            .saturating_mul(1000)
            .saturating_add(i64::from(nanoseconds / 1_000_000)),
    )
}

impl Copier<'_> {
    /// No file is begun before all of the earlier layers are there. Within a layer they go as they were
    /// written. Gives those that have to wait for the next run, and adds the others to `done`.
    pub(super) fn copy_all<'e>(
        &self,
        mut copies: Vec<Copy<'e>>,
        done: &mut Vec<Copy<'e>>,
    ) -> Result<Vec<Copy<'e>>> {
        let layer = |copy: &Copy| self.repository.layer(&copy.entry.path);
        copies.sort_by_key(|copy| (layer(copy), modified(copy.entry)));

        // It was written while the folder was walked, so it may refer to data that the walk had passed.
        let now = Time::now();
        let is_too_new = |copy: &mut Copy| {
            layer(copy) >= Layer::Index
                && self.began < modified(copy.entry)
                && modified(copy.entry) <= now
        };
        let waiting = copies.extract_if(.., is_too_new).collect();

        let done = Mutex::new(done);
        for same_layer in copies.chunk_by(|a, b| layer(a) == layer(b)) {
            in_lanes(FILES_AT_ONCE, same_layer, |&copy| {
                self.copy(copy)?;
                done.lock().push(copy);
                Ok(())
            })?;
        }
        Ok(waiting)
    }

    fn copy(&self, copy: Copy) -> Result<()> {
        let Entry { path: name, .. } = copy.entry;
        let length = copy.entry.length();
        let root = match self.origin {
            Origin::Folder(root) => root,
            Origin::Mirror(source) => {
                return self.write(copy, as_path(name), &source.download(name, length)?);
            }
        };

        let path = &root.join(as_path(name));
        if !path.symlink_metadata().is_ok_and(|found| found.is_file()) {
            return Err(changed(path));
        }
        let file = &File::open(path).map_err(|error| unreadable(path, &error))?;
        self.write(
            copy,
            path,
            &SourceFile(Window {
                file,
                path,
                start: 0,
                length,
            }),
        )
    }

    fn write(
        &self,
        Copy { entry, if_present }: Copy,
        shown: &Path,
        bytes: &dyn Medium,
    ) -> Result<()> {
        let mode = entry.attributes.map_or(0o600, |attributes| attributes.mode);
        let file = NewFile {
            path: &entry.path,
            length: entry.length(),
            mode,
            if_present,
        };

        let fill = |take: &mut Take| {
            if !self.key.copy_checked(entry.pieces(), bytes, take)? {
                return Err(changed(shown));
            }
            Ok(())
        };
        self.mirror.write(file, &fill)?;
        self.meter.advance(entry.length() as usize)
    }
}
