//! Brings the volumes of one version from the nodes.

use std::collections::HashSet;
use std::ops::Range;

use archive::index::{Entry, Members};
use archive::media;
use archive::restoring::{Take, VolumeSource};
use archive::spool::Spool;
use common::{Footprint, Result, Version};
use decide::ladder::Method;
use decide::{Located, Node, Volume};
use por::Medium;
use wire::{Id, PeerId};

use super::locator::{Choice, Locator, Spot};
use super::room::Room;
use crate::keeping::{DamagedFile, Work, keeper};
use crate::ladder;
use crate::retrieval::{Search, Taken, glean, read_ranges};
use crate::survey::Surveyor;
use crate::transfer::hashing::has_its_hash;

/// Volumes go by their origins here, as a [`Locator`] gives them.
pub(crate) struct NodeSource<'a> {
    work: Work<'a>,
    room: &'a Room,
    version: &'a Version,
    locator: &'a Locator,
    /// All that may be asked for, as the version names it.
    footprint: &'a Footprint,
    /// Of all of the version, if damaged files are to be named.
    pub(crate) entries: &'a [Entry],
    /// The only node that may be used.
    pub(crate) only: Option<PeerId>,
    /// For learning of a merge by another home.
    pub(crate) surveyor: Option<&'a Surveyor>,
    pub(crate) hardest: Method,
    pub(crate) damaged: Vec<DamagedFile>,
    failed: HashSet<Id>,
    /// The last volume that was fetched in place of another.
    substitute: Option<Substitute>,
}

struct Substitute {
    origin: Id,
    data: Spool,
}

/// Bytes of a volume that cannot be had, and where else they lie.
struct Detour {
    from: Spot,
    to: u64,
    length: u64,
}

impl<'a> NodeSource<'a> {
    pub(crate) fn new(
        work: Work<'a>,
        room: &'a Room,
        version: &'a Version,
        locator: &'a Locator,
        footprint: &'a Footprint,
    ) -> NodeSource<'a> {
        NodeSource {
            work,
            room,
            version,
            locator,
            footprint,
            entries: &[],
            only: None,
            surveyor: None,
            hardest: Method::Download,
            damaged: Vec::new(),
            failed: HashSet::new(),
            substitute: None,
        }
    }

    fn retrieve(&mut self, volume: &Volume, into: &dyn Medium) -> Result<()> {
        let spools = self.room.for_volume(volume.whole().bytes);
        let transfers = &self.work.transfers.spooling_in(spools);
        let method = ladder::retrieve(transfers, self.work.job, volume, self.only, into)?;
        self.hardest = self.hardest.max(method);

        // Now that the right bytes are known, so are the files that a replica has wrong.
        let members = || Members::of(self.entries, volume.origin());
        let work = Work {
            transfers,
            ..self.work
        };
        let damaged = keeper(&volume.way).damaged_files(work, volume, &members, into)?;
        self.damaged.extend(damaged);
        Ok(())
    }

    /// Gets what is wanted of a volume from those that it was merged into, or was made of. That may have
    /// happened since the restore began. False if there are none.
    fn fetch_elsewhere(&mut self, origin: Id, into: &dyn Medium) -> Result<bool> {
        let catalog = &self.work.transfers.catalog;
        if let Some(surveyor) = self.surveyor.filter(|_| self.only.is_none()) {
            let mut nodes = catalog.read(|tx| tx.nodes())?;
            nodes.retain(Node::reachable);
            surveyor.glance(&nodes);
        }

        self.failed.insert(origin);
        let choice = Choice::Readable {
            only: self.only,
            failed: &self.failed,
        };
        let elsewhere = Locator::new(catalog, self.version, choice)?;
        let Some(detours) = self.detours(origin, &elsewhere) else {
            return Ok(false);
        };

        for Detour { from, to, length } in detours {
            let data = self.substitute(elsewhere.volume(from.origin)?)?;
            media::copy(data, from.offset..from.offset + length, |within, bytes| {
                Ok(into.write_at(to + within, bytes)?)
            })?;
        }
        Ok(true)
    }

    /// `None` unless all that is wanted of the volume lies `elsewhere` too.
    fn detours(&self, origin: Id, elsewhere: &Locator) -> Option<Vec<Detour>> {
        let mut detours = Vec::new();
        for (&name, used) in &self.footprint.0 {
            for range in &used.ranges {
                let Some(spot) = self
                    .locator
                    .locate(name, range)
                    .filter(|at| at.origin == origin)
                else {
                    continue;
                };
                detours.push(Detour {
                    from: elsewhere.locate(name, range)?,
                    to: spot.offset,
                    length: range.end - range.start,
                });
            }
        }

        detours.sort_by_key(|detour| detour.from.origin);
        (!detours.is_empty()).then_some(detours)
    }

    fn substitute(&mut self, volume: &Volume) -> Result<&Spool> {
        let origin = volume.origin();
        let substitute = match self.substitute.take().filter(|last| last.origin == origin) {
            Some(last) => last,
            None => {
                let data = self.room.for_volume(volume.whole().bytes).create()?;
                self.retrieve(volume, &data)?;
                Substitute { origin, data }
            }
        };
        Ok(&self.substitute.insert(substitute).data)
    }
}

impl VolumeSource for NodeSource<'_> {
    fn length(&self, volume: Id) -> Result<u64> {
        Ok(self.locator.volume(volume)?.length())
    }

    fn read_ranges(&mut self, volume: Id, ranges: &[Range<u64>], take: Take) -> Result<usize> {
        let volume = self.locator.volume(volume)?;
        if self.work.transfers.is_rehearsing() {
            return Ok(0);
        }

        let Some(if_damaged) = keeper(&volume.way).ranged_reading(self.work.transfers, volume)?
        else {
            return Ok(0);
        };

        let is_wanted = |located: &Located| self.only.is_none_or(|node| node == located.node.id);
        let search = Search::new(&self.work.transfers.catalog, volume, is_wanted)?;

        // The ladder begins with a rescue file, and takes back the mark of a volume that was lost.
        let is_lost = self
            .work
            .transfers
            .catalog
            .read(|tx| tx.lineage(volume.origin()))?
            .iter()
            .any(|entry| entry.lost);
        if is_lost || search.is_complete && self.work.transfers.rescue.path(volume.id).exists() {
            return Ok(0);
        }

        let Work { transfers, job, .. } = self.work;
        let Taken {
            ranges: taken,
            method,
        } = read_ranges(transfers, job, &search, ranges, if_damaged, take)?;
        self.hardest = self.hardest.max(method);
        if taken == ranges.len() {
            return Ok(taken);
        }

        // The ladder would need room for the volume and its parity.
        let spools = self.room.for_volume(volume.whole().bytes);
        if spools.free_bytes() > volume.shape().stored_bytes() {
            return Ok(taken);
        }

        let transfers = &transfers.spooling_in(spools);
        let gleaned = glean(
            transfers,
            job,
            &search,
            &ranges[taken..],
            &mut |place, bytes| take(taken + place, bytes),
        )?;
        if gleaned > 0 {
            self.hardest = self.hardest.max(Method::Decode);
        }
        Ok(taken + gleaned)
    }

    fn fetch(&mut self, origin: Id, into: &dyn Medium) -> Result<()> {
        let error = match self.retrieve(self.locator.volume(origin)?, into) {
            Err(error) if error.is_unobtainable() => error,
            outcome => return outcome,
        };

        match self.fetch_elsewhere(origin, into) {
            Ok(true) => Ok(()),
            Err(other) if !other.is_unobtainable() => Err(other),
            _ => Err(error),
        }
    }

    /// Only the volume that first had the bytes can vouch for them.
    fn has_bytes(&self, origin: Id, data: &dyn Medium) -> Result<bool> {
        let original = self.work.transfers.catalog.read(|tx| tx.volume(origin))?;
        let volume = original.map_or_else(|| self.locator.volume(origin).cloned(), Ok)?;
        has_its_hash(&self.work.transfers.keys, &volume, data)
    }

    fn spool_for(&self, volume: Id) -> Result<Spool> {
        self.room.for_volume(self.length(volume)?).create()
    }
}
