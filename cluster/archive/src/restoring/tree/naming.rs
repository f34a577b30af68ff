//! Gives whole drafts their names, a batch at a time, once they are durable.

use std::time::{Duration, Instant};

use common::{Error, Result};
use rustix::fs::OFlags;

use super::site::Site;
use crate::staging::IfExists;
use crate::xattrs::Holder;

/// A file that replaces another takes its room twice until it has its name.
const MOST_DOUBLED_BYTES: u64 = 4 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// So few files are synced one by one, which leaves the rest of the disk's cache alone.
const FEW: usize = 4;

#[derive(Default)]
pub(super) struct Naming {
    waiting: Batch,
    /// A disk tells of a failure only once, and it may have been that of a later draft. Each file tells of its own.
    has_a_disk_failed: bool,
}

#[derive(Default)]
struct Batch {
    drafts: Vec<Whole>,
    doubled_bytes: u64,
    since: Option<Instant>,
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
    pub(super) fn add(&mut self, site: &mut Site, whole: Whole) -> Result<()> {
        let waiting = &mut self.waiting;
        waiting.drafts.push(whole);
        if whole.if_exists == IfExists::Replace {
            waiting.doubled_bytes += site.entry(whole.number).length();
        }

        let since = *waiting.since.get_or_insert_with(Instant::now);
        if waiting.doubled_bytes >= MOST_DOUBLED_BYTES || since.elapsed() >= LONGEST_WAIT {
            self.flush(site)?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self, site: &mut Site) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting).drafts;
        if waiting.len() <= FEW || self.has_a_disk_failed {
            return name_all(site, waiting, Durability::ToBeSynced);
        }

        let synced = site.sync_disks();
        self.name_synced(site, waiting, synced)
    }

    fn name_synced(
        &mut self,
        site: &mut Site,
        drafts: Vec<Whole>,
        synced: Result<()>,
    ) -> Result<()> {
        let Err(cause) = synced else {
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
