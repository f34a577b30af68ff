//! Brings the volumes of one version from the nodes.

use std::ops::Range;

use archive::index::{Entry, Members};
use archive::restoring::{Take, VolumeSource};
use archive::spool::Spool;
use common::{Job, Result, Version};
use decide::ladder::Method;
use decide::{Located, Volume};
use por::Medium;
use wire::{Id, PeerId};

use super::room::Room;
use crate::keeping::{DamagedFile, keeper};
use crate::retrieval::{Search, Taken, read_ranges};
use crate::transfer::Transfers;
use crate::transfer::hashing::has_its_hash;
use crate::{ladder, reading};

pub(crate) struct NodeSource<'a> {
    pub(crate) transfers: &'a Transfers,
    pub(crate) job: Job<'a>,
    pub(crate) room: &'a Room,
    pub(crate) version: &'a Version,
    /// Of all of it.
    pub(crate) entries: &'a [Entry],
    /// The only node that may be used.
    pub(crate) only: Option<PeerId>,
    pub(crate) hardest: Method,
    pub(crate) damaged: Vec<DamagedFile>,
}

impl NodeSource<'_> {
    fn volume(&self, origin: Id) -> Result<Volume> {
        reading::serving(self.transfers, self.version, origin)
    }
}

impl VolumeSource for NodeSource<'_> {
    fn length(&self, volume: Id) -> Result<u64> {
        Ok(self.volume(volume)?.whole().bytes)
    }

    fn read_ranges(&mut self, volume: Id, ranges: &[Range<u64>], take: Take) -> Result<usize> {
        let volume = self.volume(volume)?;
        let Some(if_damaged) = keeper(&volume.way).ranged_reading(self.transfers, &volume)? else {
            return Ok(0);
        };

        let is_wanted = |located: &Located| self.only.is_none_or(|node| node == located.node.id);
        let search = Search::new(&self.transfers.catalog, &volume, is_wanted)?;

        // The ladder begins with a rescue file, and takes back the mark of a volume that was lost.
        let is_lost = self
            .transfers
            .catalog
            .read(|tx| tx.lineage(volume.origin()))?
            .iter()
            .any(|entry| entry.lost);
        if is_lost || search.is_complete && self.transfers.rescue.path(volume.id).exists() {
            return Ok(0);
        }

        let Taken { ranges, method } =
            read_ranges(self.transfers, self.job, &search, ranges, if_damaged, take)?;
        self.hardest = self.hardest.max(method);
        Ok(ranges)
    }

    fn fetch(&mut self, origin: Id, into: &dyn Medium) -> Result<()> {
        let volume = self.volume(origin)?;
        let transfers = &self
            .transfers
            .spooling_in(self.room.for_volume(volume.whole().bytes));
        let method = ladder::retrieve(transfers, self.job, &volume, self.only, into)?;
        self.hardest = self.hardest.max(method);

        // Now that the right bytes are known, so are the files that a replica has wrong.
        let members = || Members::of(self.entries, origin);
        let work = reading::work(transfers, self.job);
        let damaged = keeper(&volume.way).damaged_files(work, &volume, &members, into)?;
        self.damaged.extend(damaged);
        Ok(())
    }

    /// Only the volume that first had the bytes can vouch for them.
    fn has_bytes(&self, origin: Id, data: &dyn Medium) -> Result<bool> {
        let original = self.transfers.catalog.read(|tx| tx.volume(origin))?;
        let volume = original.map_or_else(|| self.volume(origin), Ok)?;
        has_its_hash(&self.transfers.keys, &volume, data)
    }

    fn spool_for(&self, volume: Id) -> Result<Spool> {
        self.room.for_volume(self.length(volume)?).create()
    }
}
