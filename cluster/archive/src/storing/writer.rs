//! Fills in one new version, as its volumes are stored.

use common::{Job, Result, Shrink, Version};
use por::Memory;
use proto::Id;

use super::earlier::Earlier;
use super::sink::{Carries, Input, VolumeSink};
use crate::own_files::OwnFiles;
use crate::spool::Spools;

/// How large volumes may be.
#[derive(Clone, Copy)]
pub struct Packing {
    /// The most bytes in a volume that goes through the spool.
    pub pack_size: u64,
    /// The most bytes in a volume of one large file.
    pub volume_size: u64,
    /// If each volume's files are to be listed: how long that list may get.
    pub members: Option<MemberLimits>,
}

#[derive(Clone, Copy)]
pub struct MemberLimits {
    pub files: usize,
    pub name_bytes: usize,
}

pub struct Writer<'a> {
    pub job: Job<'a>,
    pub sink: &'a mut dyn VolumeSink,
    pub packing: Packing,
    pub spools: &'a Spools,
    pub own_files: &'a OwnFiles,
    pub earlier: Earlier,
    /// The version so far.
    pub version: &'a mut Version,
}

impl Writer<'_> {
    pub(super) fn store_data(&mut self, id: Id, input: Input) -> Result<()> {
        self.sink.store(id, input, Carries::Data)
    }

    /// Stores the last volume of a file or a stream. The version must be complete but for it.
    pub(super) fn store_last(&mut self, id: Id, input: Input) -> Result<()> {
        self.complete_with(id);
        self.sink
            .store(id, input, Carries::DataAndVersion(self.version))
    }

    /// The same for a folder.
    pub(super) fn store_index(&mut self, input: Input) -> Result<()> {
        let id = Id::random();
        self.complete_with(id);
        self.sink
            .store(id, input, Carries::IndexAndVersion(self.version))
    }

    /// Ends a file or a stream of these volumes. Unless its only volume has carried the version,
    /// an empty one does: a volume that a later version may share must not name others, or a
    /// deleted version would come back in part with it.
    pub(super) fn seal(&mut self, volumes: Vec<Id>) -> Result<()> {
        if !self.version.volumes.is_empty() {
            return Ok(());
        }
        self.version.volumes = volumes;
        self.store_last(Id::random(), Input::new(&Memory::default(), 0))
    }

    /// A version that has collapsed is marked before its record goes anywhere.
    fn complete_with(&mut self, last: Id) {
        let version = &mut *self.version;
        version.volumes.push(last);

        let has_shrunk = self
            .earlier
            .version
            .as_ref()
            .is_some_and(|before| version.has_shrunk_from(before));
        if has_shrunk && version.coverage.shrink != Shrink::Allowed {
            version.coverage.shrink = Shrink::Collapsed;
        }
        version.supersedes =
            version.adopted && version.coverage.skipped == 0 && !version.is_collapsed();
    }
}
