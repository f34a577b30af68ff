//! Keeps in the home what a repair is about to overwrite on a mirror.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use por::BLOCK;
use snapshot::Time;
use wire::{Id, Member};

use crate::archive::index::as_path;
use crate::error::{Doing, Error, Result};
use crate::job::Job;
use crate::model::Located;
use crate::staging::{Staged, parent};
use crate::volume::{Download, parcels};

/// What the mirror has in the place of one member.
pub(super) struct Displaced<'a> {
    pub(super) member: &'a Member,
    /// Where the member begins in its volume.
    pub(super) start: u64,
    /// The length of the mirror's file.
    pub(super) file_length: u64,
}

/// Makes a folder that no earlier repair has used.
pub(super) fn new_folder(job: Job) -> Result<PathBuf> {
    job.owner.home.folder(&format!("displaced/{}/{}", Time::now(), Id::random()))
}

impl Displaced<'_> {
    /// Downloads it to its own path below `folder`, durably.
    pub(super) fn keep(&self, job: Job, located: &Located, folder: &Path) -> Result<PathBuf> {
        let path = folder.join(as_path(&self.member.path));
        let writing = || format!("write {}", path.display());
        fs::create_dir_all(parent(&path)).doing(writing)?;
        let staged = Staged::beside(&path)?;

        let start = self.start;
        let end =
            start + self.member.length.min(self.file_length.saturating_sub(self.member.offset));
        let unit = BLOCK as u64;
        let blocks = parcels(std::iter::once(start / unit..end.div_ceil(unit)));
        let read = Download { job, from: located, patches: 0 }.run(blocks, |parcel| {
            let first = parcel.first * unit;
            let from = start.max(first);
            let to = end.min(first + parcel.missing.len() as u64 * unit).max(from);
            let bytes = &parcel.bytes[(from - first) as usize..(to - first) as usize];
            staged.file().write_all_at(bytes, self.member.offset + from - start).doing(writing)
        })?;
        read.map_err(|error| Error::node(&located.node.name, &error))?;
        staged.publish(false)?;

        let new_folders =
            path.ancestors().skip(2).take_while(|above| *above != job.owner.home.dir());
        for above in new_folders {
            File::open(above).and_then(|folder| folder.sync_all()).doing(writing)?;
        }
        Ok(path)
    }
}
