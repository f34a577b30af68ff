//! Sets aside the files that are about to leave a mirror, so that every volume which has them stays whole.

use std::collections::HashMap;
use std::ops::Range;

use archive::index::Index;
use archive::index::footprint::add_entries;
use catalog::Catalog;
use common::{Footprint, Result, Version};
use decide::holdings::{Role, VolumeEntry};
use snapshot::Time;
use wire::{Id, Makeup, Reason, is_covered};

use super::plan::Outdated;
use crate::transfer::{PlainMirror, reason_of};

pub(super) struct Keeping<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) mirror: &'a PlainMirror<'a>,
    pub(super) version: &'a Version,
    pub(super) index: &'a Index,
    /// The versions that have those files stay restorable until then.
    pub(super) until: Time,
}

/// The bytes of a volume that lie in files which have these `lengths`, but for those that are `live`.
fn runs_in(makeup: &Makeup, lengths: &HashMap<&[u8], u64>, live: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut runs = Vec::new();
    let mut end = 0;
    for member in &makeup.mirror.members {
        let run = end..end + member.length;
        end = run.end;

        let is_leaving = lengths.get(&member.path[..]) == Some(&member.file_length);
        if is_leaving && !is_covered(live, &run) && !makeup.has_aside(&run) {
            runs.push(run);
        }
    }

    runs
}

impl Keeping<'_> {
    pub(super) fn set_aside(&self, leaving: &[&Outdated]) -> Result<()> {
        let versions = HashMap::<_, _>::from_iter(
            leaving
                .iter()
                .map(|one| (one.last.version.id, &one.last.version)),
        );
        let holdings = self.catalog.write(|tx| {
            versions
                .values()
                .try_for_each(|version| tx.hold(version, self.until))?;
            tx.holdings(&self.version.archive)
        })?;

        let lengths = HashMap::from_iter(
            leaving
                .iter()
                .map(|one| (&one.found.path[..], one.found.length)),
        );
        let mut live = Footprint::default();
        add_entries(&mut live, &self.index.entries);
        live.tidy();

        let is_wanted = |entry: &&VolumeEntry| {
            let is_in_use = holdings.role(entry) != Role::Hidden
                || holdings.is_held(&entry.volume)
                || !entry.is_ours_to_free();
            entry.volume.blocks_in_place() > 0 && !entry.unfinished && is_in_use
        };
        for entry in holdings.volumes.values().filter(is_wanted) {
            let live = &live.of(entry.volume.origin()).ranges;
            for one in entry
                .replicas
                .iter()
                .filter(|one| one.replica.node == self.mirror.node.id)
            {
                self.set_aside_in(one.replica.id, &lengths, live)?;
            }
        }
        Ok(())
    }

    fn set_aside_in(
        &self,
        replica: Id,
        lengths: &HashMap<&[u8], u64>,
        live: &[Range<u64>],
    ) -> Result<()> {
        let makeup = match self.mirror.makeup(replica) {
            Err(error) if reason_of(&error) == Some(Reason::Missing) => return Ok(()),
            makeup => makeup?,
        };

        let folder = &self.mirror.folder;
        if makeup.mirror.export != folder.export || makeup.mirror.folder != folder.folder {
            return Ok(());
        }
        runs_in(&makeup, lengths, live)
            .into_iter()
            .try_for_each(|run| self.mirror.set_aside(replica, run))
    }
}
