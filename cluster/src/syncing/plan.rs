//! Compares one mirror with the newest version. What no adoption knew is left as it is.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use archive::index::{Entry, Index, Item, PieceKey, as_path};
use common::{Result, Version};
use decide::holdings::Holdings;
use wire::{FileInfo, FileKind, FolderPage};

use super::history::{Difference, History, Standard, was_proven_on};
use crate::transfer::PlainMirror;

#[derive(Default)]
pub(super) struct Plan<'a> {
    pub(super) folders: Vec<&'a Entry>,
    pub(super) absent: Vec<&'a Entry>,
    /// Those of the absent that the mirror was proven to have.
    pub(super) lost: Vec<&'a Entry>,
    /// Each with what the mirror has in its place.
    pub(super) changed: Vec<(&'a Entry, Outdated)>,
    pub(super) gone: Vec<Outdated>,
    /// The mirror has something else there, which no adoption knew or which is of another kind.
    pub(super) conflicts: Vec<&'a Entry>,
    /// Those that it was proven to have, as far as that still stands.
    pub(super) proven: HashSet<&'a [u8]>,
    /// A version whose index cannot be read may have had them.
    pub(super) unexplained: Vec<Vec<u8>>,
    /// What writes that were cut short have left.
    pub(super) partials: Vec<Vec<u8>>,
}

/// A path that the mirror has as an earlier version had it.
pub(super) struct Outdated {
    pub(super) found: FileInfo,
    /// With the last version that had it so.
    pub(super) last: Rc<Difference>,
}

pub(super) struct Planner<'p, 'a> {
    pub(super) mirror: &'p PlainMirror<'p>,
    pub(super) holdings: &'p Holdings,
    pub(super) history: &'p mut History<'a>,
    pub(super) key: &'p PieceKey,
    pub(super) version: &'p Version,
    pub(super) index: &'a Index,
}

/// The earlier versions that the mirror may have files of, newest first.
#[derive(Default)]
struct Past {
    versions: Vec<Rc<Difference>>,
    /// The newest that it was proven to hold.
    baseline: Option<Rc<Difference>>,
    /// The index of some other could not be read.
    has_a_gap: bool,
}

fn fits(found: &FileInfo, known: &Entry) -> bool {
    match &known.item {
        Item::File(contents) => found.kind == FileKind::File && found.length == contents.length,
        Item::Folder => found.kind == FileKind::Folder,
        Item::Link(_) | Item::Special(_) => false,
    }
}

impl Past {
    /// The versions that had something like what was `found`, and what each had.
    fn like<'p>(
        &'p self,
        found: &'p FileInfo,
    ) -> impl Iterator<Item = (&'p Rc<Difference>, &'p Entry)> {
        let known = self
            .versions
            .iter()
            .filter_map(|past| Some((past, past.dropped.get(&found.path)?)));
        known.filter(|(_, entry)| fits(found, entry))
    }

    /// A version after the baseline may never have reached the mirror whole.
    fn last_with(&self, found: &FileInfo) -> Option<Rc<Difference>> {
        let all = Vec::from_iter(self.like(found).map(|(past, _)| past));
        let baseline = self
            .baseline
            .as_ref()
            .filter(|baseline| all.iter().any(|past| Rc::ptr_eq(past, baseline)));
        baseline.or(all.first().copied()).cloned()
    }

    fn had(&self, path: &[u8]) -> bool {
        self.baseline
            .as_ref()
            .is_some_and(|baseline| !baseline.new.contains(path))
    }
}

impl<'a> Planner<'_, 'a> {
    pub(super) fn plan(mut self, listing: FolderPage) -> Result<Plan<'a>> {
        let mut plan = Plan::default();
        let left_out = HashSet::<&std::path::Path>::from_iter(
            self.index.left_out.iter().map(|path| as_path(path)),
        );

        let mut shared = HashMap::new();
        let mut extra = Vec::new();
        for found in listing.entries {
            if self.history.newest_has(&found.path) {
                shared.insert(found.path.clone(), found);
            } else if wire::is_partial(&found.path) {
                plan.partials.push(found.path);
            } else if !as_path(&found.path)
                .ancestors()
                .any(|above| left_out.contains(above))
            {
                extra.push(found);
            }
        }

        let past = self.past(&extra)?;
        for found in extra {
            match past.last_with(&found) {
                Some(last) => plan.gone.push(Outdated { found, last }),
                None if past.has_a_gap && found.kind == FileKind::File => {
                    plan.unexplained.push(found.path)
                }
                None => {}
            }
        }

        let is_undamaged = past.baseline.as_ref().is_some_and(|baseline| {
            was_proven_on(
                self.holdings,
                &baseline.version,
                self.mirror,
                Standard::Undamaged,
            )
        });
        for entry in self
            .index
            .entries
            .iter()
            .filter(|entry| !entry.path.is_empty())
        {
            match (&entry.item, shared.remove(&entry.path)) {
                (Item::Folder, None) if listing.has_folders => plan.folders.push(entry),
                (Item::File(_), None) => {
                    plan.absent.push(entry);
                    plan.lost.extend(past.had(&entry.path).then_some(entry));
                }
                (Item::File(_), Some(found)) if found.kind != FileKind::File => {
                    plan.conflicts.push(entry)
                }
                (Item::Folder, Some(found))
                    if found.kind == FileKind::File && listing.has_folders =>
                {
                    plan.conflicts.push(entry)
                }
                (Item::Link(_) | Item::Special(_), Some(found)) => {
                    let last = past.last_with(&found);
                    plan.gone.extend(last.map(|last| Outdated { found, last }));
                }
                (Item::File(_), Some(found)) => {
                    if is_undamaged && past.had(&entry.path) && fits(&found, entry) {
                        plan.proven.insert(&entry.path);
                    }
                    self.judge(entry, found, &past, &mut plan)?;
                }
                _ => {}
            }
        }
        Ok(plan)
    }

    /// Goes back to the baseline, and beyond it for as long as some `extra` path is unexplained.
    fn past(&mut self, extra: &[FileInfo]) -> Result<Past> {
        let mut past = Past::default();
        let earlier = self
            .holdings
            .versions
            .iter()
            .rev()
            .map(|entry| &entry.version);
        for version in
            earlier.filter(|version| version.adopted && version.age() < self.version.age())
        {
            if past.baseline.is_some()
                && extra.iter().all(|found| past.like(found).next().is_some())
            {
                break;
            }

            let head = self.holdings.holder(version, version.head());
            if head.is_none_or(|head| head.replicas.is_empty()) {
                continue;
            }
            let Some(difference) = self.history.since(version)? else {
                past.has_a_gap = true;
                continue;
            };

            // One that collapsed says nothing of the files that it lacks.
            if past.baseline.is_none()
                && version.supersedes
                && was_proven_on(self.holdings, version, self.mirror, Standard::Once)
            {
                past.baseline = Some(difference.clone());
            }
            past.versions.push(difference);
        }
        Ok(past)
    }

    /// For a file that the mirror has in some form. It is read only if an earlier version had another one of
    /// that length. Damage is for the audit to find.
    fn judge(
        &self,
        entry: &'a Entry,
        found: FileInfo,
        past: &Past,
        plan: &mut Plan<'a>,
    ) -> Result<()> {
        if past.like(&found).next().is_none() {
            plan.conflicts
                .extend((!fits(&found, entry) && !past.had(&entry.path)).then_some(entry));
            return Ok(());
        }

        let bytes = self.mirror.download(&found.path, found.length)?;
        if fits(&found, entry) && self.key.finds_all(entry.pieces(), &bytes)? {
            return Ok(());
        }

        plan.proven.remove(&entry.path[..]);
        for (last, earlier) in past.like(&found) {
            if self.key.finds_all(earlier.pieces(), &bytes)? {
                plan.changed.push((
                    entry,
                    Outdated {
                        found: found.clone(),
                        last: last.clone(),
                    },
                ));
                return Ok(());
            }
        }
        plan.conflicts.push(entry);
        Ok(())
    }
}
