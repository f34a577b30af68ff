//! Gives whole drafts their names, a batch at a time, once they are durable.

use std::io;
use std::time::{Duration, Instant};

use common::{Error, Result};
use rustix::fs::OFlags;
use writeback::Syncing;

use super::site::Site;
use crate::restoring::draft::Finished;
use crate::staging::IfExists;
use crate::xattrs::Holder;

/// A file that replaces another takes its room twice until it has its name.
const MOST_DOUBLED_BYTES: u64 = 4 << 20;
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// So few files are synced one by one, which leaves the rest of the disk's cache alone.
const FEW: usize = 4;

#[derive(Default)]
pub(super) struct Naming {
    waiting: Batch,
    /// The batch before it, which the disk takes while this one is written.
    on_its_way: Option<OnItsWay>,
    /// A disk tells of a failure only once, and it may have been that of a later draft. Each file tells of its own.
    has_a_disk_failed: bool,
}

#[derive(Default)]
struct Batch {
    drafts: Vec<Whole>,
    doubled_bytes: u64,
    since: Option<Instant>,
}

struct OnItsWay {
    drafts: Vec<Whole>,
    syncing: Syncing,
}

#[derive(Clone, Copy, PartialEq)]
enum Durability {
    Synced,
    ToBeSynced,
}

#[derive(Clone, Copy)]
pub(super) struct Whole {
    pub(super) number: usize,
    /// Only what was seen at its spot is replaced. On some disks two names are the same spot.
    pub(super) if_exists: IfExists,
}

impl Naming {
    pub(super) fn add(&mut self, site: &mut Site, whole: Whole, _: Finished) -> Result<()> {
        let waiting = &mut self.waiting;
        waiting.drafts.push(whole);
        if whole.if_exists == IfExists::Replace {
            waiting.doubled_bytes += site.entry(whole.number).length();
        }

        let since = *waiting.since.get_or_insert_with(Instant::now);
        if waiting.doubled_bytes >= MOST_DOUBLED_BYTES {
            return self.flush(site);
        }

        let is_the_disk_busy = self
            .on_its_way
            .as_ref()
            .is_some_and(|batch| !batch.syncing.has_ended());
        if is_the_disk_busy {
            return Ok(());
        }
        self.name_those_on_their_way(site)?;

        if since.elapsed() >= LONGEST_WAIT {
            self.send_on_its_way(site)?;
        }
        Ok(())
    }

    /// Names all that is whole, and waits for the disk as long as that takes.
    pub(super) fn flush(&mut self, site: &mut Site) -> Result<()> {
        self.name_those_on_their_way(site)?;

        let goes_one_by_one = self.goes_one_by_one();
        let drafts = std::mem::take(&mut self.waiting).drafts;
        if goes_one_by_one {
            return name_all(site, drafts, Durability::ToBeSynced);
        }

        let synced = site.disks.sync();
        self.name_synced(site, drafts, synced)
    }

    fn goes_one_by_one(&self) -> bool {
        self.waiting.drafts.len() <= FEW || self.has_a_disk_failed
    }

    fn send_on_its_way(&mut self, site: &mut Site) -> Result<()> {
        if !self.goes_one_by_one()
            && let Some(syncing) = site.disks.begin_sync()
        {
            let drafts = std::mem::take(&mut self.waiting).drafts;
            self.on_its_way = Some(OnItsWay { drafts, syncing });
            return Ok(());
        }
        self.flush(site)
    }

    fn name_those_on_their_way(&mut self, site: &mut Site) -> Result<()> {
        match self.on_its_way.take() {
            Some(OnItsWay { drafts, syncing }) => self.name_synced(site, drafts, syncing.wait()),
            None => Ok(()),
        }
    }

    fn name_synced(
        &mut self,
        site: &mut Site,
        drafts: Vec<Whole>,
        synced: io::Result<()>,
    ) -> Result<()> {
        let Err(cause) = site.syncing(synced) else {
            return name_all(site, drafts, Durability::Synced);
        };

        // The system does not say whose bytes were lost.
        self.has_a_disk_failed = true;
        for whole in drafts {
            discard(site, whole, cause.clone())?;
        }
        Ok(())
    }
}

fn name_all(site: &mut Site, drafts: Vec<Whole>, durability: Durability) -> Result<()> {
    for whole in drafts {
        if let Err(cause) = name(site, whole, durability) {
            discard(site, whole, cause)?;
        }
    }
    Ok(())
}

/// A later restore must not find the draft: the cache may have bytes of it that the disk lacks.
fn discard(site: &mut Site, whole: Whole, cause: Error) -> Result<()> {
    if let Ok(spot) = site.spot(whole.number) {
        let _ = spot.partial().remove();
    }
    site.settle(whole.number, Err(cause))?;
    Ok(())
}

fn name(site: &mut Site, Whole { number, if_exists }: Whole, durability: Durability) -> Result<()> {
    let spot = site.spot(number)?;
    let partial = spot.partial();
    let file = site.writing(number, partial.open(OFlags::RDONLY))?;

    site.set_attributes(number, Holder::Open(&file))?;
    if durability == Durability::ToBeSynced {
        site.writing(number, file.sync_all())?;
    }
    site.writing(number, partial.rename_to(&spot, if_exists))
}
