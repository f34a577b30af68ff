//! Gives whole drafts their names, a batch at a time, once they are durable.

use std::time::{Duration, Instant};

use common::Result;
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
    waiting: Vec<Whole>,
    doubled_bytes: u64,
    since: Option<Instant>,
}

#[derive(Clone, Copy)]
pub(super) struct Whole {
    pub(super) number: usize,
    /// Only what was seen at its spot is replaced. On some disks two names are the same spot.
    pub(super) if_exists: IfExists,
}

impl Naming {
    pub(super) fn add(&mut self, site: &mut Site, whole: Whole) -> Result<()> {
        self.waiting.push(whole);
        if whole.if_exists == IfExists::Replace {
            self.doubled_bytes += site.entry(whole.number).length();
        }

        let since = *self.since.get_or_insert_with(Instant::now);
        if self.doubled_bytes >= MOST_DOUBLED_BYTES || since.elapsed() >= LONGEST_WAIT {
            self.flush(site)?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self, site: &mut Site) -> Result<()> {
        let Naming { waiting, .. } = std::mem::take(self);
        let are_few = waiting.len() <= FEW;
        if !are_few {
            site.sync_disks()?;
        }

        for whole in waiting {
            let outcome = name(site, whole, are_few);
            if outcome.is_err()
                && let Ok(spot) = site.spot(whole.number)
            {
                let _ = spot.partial().remove();
            }
            site.settle(whole.number, outcome)?;
        }
        Ok(())
    }
}

fn name(site: &mut Site, Whole { number, if_exists }: Whole, needs_a_sync: bool) -> Result<()> {
    let spot = site.spot(number)?;
    let partial = spot.partial();
    let file = site.writing(number, partial.open(OFlags::RDONLY))?;

    site.set_attributes(number, Holder::Open(&file))?;
    if needs_a_sync {
        site.writing(number, file.sync_all())?;
    }
    site.writing(number, partial.rename_to(&spot, if_exists))
}
