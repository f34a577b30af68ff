//! Sets aside the files that are about to leave a mirror, so that every volume which has them stays whole.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use archive::index::footprint::add_entries;
use archive::index::{Entry, Index};

use common::{Footprint, Result, Version};
use decide::holdings::{Role, VolumeEntry};
use snapshot::Time;
use wire::{FileInfo, Id, Member, Reason, is_covered};

use super::plan::Outdated;
use crate::keeping::{Work, keep_displaced};
use crate::transfer::{PlainMirror, reason_of};

pub(super) struct Keeping<'a> {
    pub(super) work: Work<'a>,
    pub(super) mirror: &'a PlainMirror<'a>,
    pub(super) version: &'a Version,
    pub(super) index: &'a Index,
    /// The versions that have those files stay restorable until then.
    pub(super) until: Time,
}

impl Keeping<'_> {
    /// A file that no replica here can take goes to the home.
    pub(super) fn set_aside(&self, leaving: &[&Outdated]) -> Result<()> {
        let versions = HashMap::<_, _>::from_iter(
            leaving
                .iter()
                .map(|one| (one.last.version.id, &one.last.version)),
        );
        let holdings = self.work.transfers.catalog.write(|tx| {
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

        let is_in_use = |entry: &&VolumeEntry| {
            let is_about_to_go = holdings.role(entry) == Role::Hidden
                && entry.is_ours_to_free()
                && !holdings.is_held(&entry.volume);
            !entry.unfinished && !is_about_to_go
        };
        let mut kept = HashMap::new();
        for entry in holdings.volumes.values().filter(is_in_use) {
            for one in self.mirror.replicas_in(entry) {
                let paths = self.set_aside_in(
                    one.replica.id,
                    &lengths,
                    &live.of(entry.volume.origin()).ranges,
                )?;
                kept.entry(entry.volume.origin())
                    .or_insert_with(HashSet::new)
                    .extend(paths);
            }
        }

        for Outdated { found, last } in leaving {
            let mut pieces = last
                .dropped
                .get(&found.path)
                .into_iter()
                .flat_map(Entry::pieces);
            if !pieces.all(|piece| {
                kept.get(&piece.volume)
                    .is_some_and(|paths| paths.contains(&found.path))
            }) {
                self.keep_in_the_home(found)?;
            }
        }
        Ok(())
    }

    /// Gives the paths that the replica now has aside, of those that have these `lengths`.
    fn set_aside_in(
        &self,
        replica: Id,
        lengths: &HashMap<&[u8], u64>,
        live: &[Range<u64>],
    ) -> Result<Vec<Vec<u8>>> {
        let makeup = match self.mirror.makeup(replica) {
            Err(error) if reason_of(&error) == Some(Reason::Missing) => return Ok(Vec::new()),
            makeup => makeup?,
        };

        let mut paths = Vec::new();
        for (member, run) in makeup.mirror.placed() {
            if lengths.get(&member.path[..]) == Some(&member.file_length) && !is_covered(live, &run)
            {
                if !makeup.has_aside(&run) {
                    self.mirror.set_aside(replica, run)?;
                }
                paths.push(member.path.clone());
            }
        }
        Ok(paths)
    }

    fn keep_in_the_home(&self, file: &FileInfo) -> Result<()> {
        let bytes = self.mirror.download(&file.path, file.length)?;
        let member = Member {
            path: file.path.clone(),
            offset: 0,
            length: file.length,
            file_length: file.length,
            mode: 0o600,
        };
        let kept = keep_displaced(self.work, &member, &bytes, file.length)?;
        self.work.job.observer.warn(&format!(
            "the parity that had it on {:?} is gone, so a file is kept in {}",
            self.mirror.node.name,
            kept.display()
        ));
        Ok(())
    }
}
