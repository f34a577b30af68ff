//! Takes each mirror through the two halves of a sync, and says what came of it.

use std::collections::HashSet;
use std::time::Duration;

use archive::index::{Entry, Index, Members, PieceKey};
use archive::repository::Repository;
use common::{Error, FILES_AT_ONCE, Fault, Result, Version, in_lanes, some_paths};
use decide::pruning::FilePermit;
use serde::Serialize;
use snapshot::{Stage, Time};
use wire::{Denial, FileKind, IfPresent, Reason};

use super::copying::{Copier, Copy, Origin};
use super::history::History;
use super::plan::{Outdated, Plan, Planner};
use super::pruning::Keeping;
use crate::gate::Gate;
use crate::keeping::Work;
use crate::transfer::PlainMirror;

/// What was done on one mirror.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Synced {
    pub node: String,
    /// With those that replaced another.
    pub copied_files: usize,
    pub copied_bytes: u64,
    pub replaced_files: usize,
    pub removed_files: usize,
    pub removed_bytes: u64,
    /// The versions that have what was replaced or removed, and until when they can be restored.
    pub kept_versions: Vec<u32>,
    pub kept_until: Option<Time>,
    /// Why it is not up to date.
    pub troubles: Vec<String>,
}

pub(crate) struct Syncer<'a> {
    pub(crate) work: Work<'a>,
    pub(crate) origin: &'a Origin<'a>,
    pub(crate) version: &'a Version,
    pub(crate) index: &'a Index,
    pub(crate) key: PieceKey,
    /// When the version began to be read.
    pub(crate) began: Time,
    /// For how long what leaves a mirror can be restored.
    pub(crate) keep: Duration,
}

/// A mirror between the two halves.
pub(crate) struct HalfSynced<'a> {
    mirror: &'a PlainMirror<'a>,
    gone: Vec<Outdated>,
    report: Synced,
}

fn names<'e>(entries: impl IntoIterator<Item = &'e Entry>) -> String {
    some_paths(entries.into_iter().map(|entry| &entry.path[..]))
}

impl Synced {
    /// Trouble with one mirror, or with one file, does not end the command.
    fn note(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.is_the_sources() || matches!(error.fault, Fault::Fleet(_)) => {
                self.troubles.push(error.message);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

impl<'a> Syncer<'a> {
    fn repository(&self) -> Repository {
        let top = HashSet::<&[u8]>::from_iter(
            self.index
                .entries
                .iter()
                .map(|entry| &entry.path[..])
                .filter(|path| !path.contains(&b'/')),
        );
        Repository::recognise(|name| top.contains(name.as_bytes()))
    }

    /// Gives each mirror the files that it lacks.
    pub(crate) fn copy(
        &self,
        gate: &Gate,
        mirrors: &'a [PlainMirror<'a>],
    ) -> Result<Vec<HalfSynced<'a>>> {
        let mut history = History::new(self.work, self.index);
        self.hold_the_earlier(&mut history)?;

        let mut all = Vec::new();
        for mirror in mirrors {
            let report = Synced {
                node: mirror.node.name.clone(),
                ..Synced::default()
            };
            let mut half = HalfSynced {
                mirror,
                gone: Vec::new(),
                report,
            };
            let outcome = self
                .plan(mirror, &mut history)
                .and_then(|plan| self.carry_out(gate, plan, &mut half));
            half.report.note(outcome)?;
            all.push(half);
        }
        Ok(all)
    }

    /// A catalog that is old or new may not know which versions have had files pruned. So each is held before
    /// it can be retired, if it has a file that this one lacks.
    fn hold_the_earlier(&self, history: &mut History) -> Result<()> {
        let catalog = &self.work.transfers.catalog;
        let versions = catalog.read(|tx| tx.versions(&self.version.archive))?;
        for earlier in versions
            .iter()
            .filter(|earlier| earlier.age() < self.version.age())
        {
            let difference = history.since(earlier)?;
            if difference.is_none_or(|difference| {
                difference.dropped.values().any(|entry| entry.length() > 0)
            }) {
                catalog.write(|tx| {
                    let until = tx.clock().plus(self.keep);
                    tx.hold(earlier, until)
                })?;
            }
        }
        Ok(())
    }

    fn plan(&self, mirror: &PlainMirror, history: &mut History<'a>) -> Result<Plan<'a>> {
        let listing = mirror.list()?;
        if listing.entries.is_empty() && listing.has_folders && !mirror.folder.may_be_new {
            let why = "its mirror is empty, as if its disk were away; if that is there, put any file in it";
            return Err(Error::node(
                &mirror.node.name,
                &wire::Error::Denied(Denial::new(Reason::Unavailable, why)),
            ));
        }

        let holdings = self
            .work
            .transfers
            .catalog
            .read(|tx| tx.holdings(&self.version.archive))?;
        Planner {
            mirror,
            holdings: &holdings,
            history,
            key: &self.key,
            version: self.version,
            index: self.index,
        }
        .plan(listing)
    }

    fn carry_out(&self, gate: &Gate, mut plan: Plan<'a>, half: &mut HalfSynced) -> Result<()> {
        let mirror = half.mirror;
        let report = &mut half.report;
        if !plan.lost.is_empty() {
            self.work.job.observer.warn(&format!(
                "the mirror on {:?} had lost {}, which is copied again",
                report.node,
                names(plan.lost.iter().copied())
            ));
        }
        if !plan.conflicts.is_empty() {
            report.troubles.push(format!(
                "it has something else as {}, which is not for Holdfast to replace; move that away",
                names(plan.conflicts.iter().copied())
            ));
        }

        let repository = self.repository();
        let damaged = Vec::from_iter(
            plan.changed
                .extract_if(.., |(entry, _)| repository.never_changes(&entry.path))
                .map(|(entry, _)| entry),
        );
        if !damaged.is_empty() {
            report.troubles.push(format!("{} has changed at the source, which such a file does only by damage; copy the mirror's back", names(damaged)));
        }
        if !plan.unexplained.is_empty() {
            let paths = some_paths(plan.unexplained.iter().map(Vec::as_slice));
            self.work.job.observer.warn(&format!("{paths} stays on {:?}, though a version whose index cannot be read may have had it", report.node));
        }

        let mut copies = Vec::from_iter(plan.absent.iter().map(|&entry| Copy {
            entry,
            if_present: IfPresent::Fail,
        }));
        copies.extend(self.prepare_replacements(gate, &plan, mirror, report)?);

        // What refers to other files must not come before them.
        let held_up = plan
            .conflicts
            .iter()
            .map(|entry| repository.layer(&entry.path))
            .min();
        copies
            .retain(|copy| held_up.is_none_or(|layer| repository.layer(&copy.entry.path) <= layer));

        let done = self.write(mirror, &plan, copies, report)?;
        plan.proven
            .extend(done.iter().map(|copy| &copy.entry.path[..]));
        self.credit(mirror, &plan.proven)?;

        if !mirror.node.contact.append_only {
            plan.partials
                .iter()
                .filter_map(|path| FilePermit::for_a_partial(path))
                .try_for_each(|permit| mirror.remove(permit))?;
            half.gone = plan.gone;
        }
        Ok(())
    }

    fn prepare_replacements(
        &self,
        gate: &Gate,
        plan: &Plan<'a>,
        mirror: &PlainMirror,
        report: &mut Synced,
    ) -> Result<Vec<Copy<'a>>> {
        if plan.changed.is_empty() {
            return Ok(Vec::new());
        }

        gate.exchange(|node| node.id == mirror.node.id)?;
        let objection = match gate.hear(&self.version.archive, |hearing| {
            hearing.may_replace(self.version)
        })? {
            Ok(()) if mirror.node.contact.append_only => Some("its node is append-only".to_owned()),
            verdict => verdict.err().map(|objection| objection.to_string()),
        };
        if let Some(objection) = objection {
            report.troubles.push(format!(
                "{} is not replaced, since {objection}",
                names(plan.changed.iter().map(|(entry, _)| *entry))
            ));
            return Ok(Vec::new());
        }

        self.set_aside(
            mirror,
            &Vec::from_iter(plan.changed.iter().map(|(_, outdated)| outdated)),
            report,
        )?;
        Ok(plan
            .changed
            .iter()
            .map(|&(entry, _)| Copy {
                entry,
                if_present: IfPresent::Replace,
            })
            .collect())
    }

    fn write(
        &self,
        mirror: &PlainMirror,
        plan: &Plan,
        copies: Vec<Copy<'a>>,
        report: &mut Synced,
    ) -> Result<Vec<Copy<'a>>> {
        let copier = Copier {
            origin: self.origin,
            mirror,
            key: &self.key,
            meter: self.work.job.begin(
                Stage::Upload,
                copies.iter().map(|copy| copy.entry.length()).sum(),
            ),
            repository: self.repository(),
            began: self.began,
        };
        in_lanes(FILES_AT_ONCE, &plan.folders, |folder| {
            mirror.make_folder(&folder.path)
        })?;

        let mut done = Vec::new();
        let outcome = copier.copy_all(copies, &mut done);
        report.copied_files = done.len();
        report.copied_bytes = done.iter().map(|copy| copy.entry.length()).sum();
        report.replaced_files = done
            .iter()
            .filter(|copy| copy.if_present == IfPresent::Replace)
            .count();

        let waiting = outcome?;
        if !waiting.is_empty() {
            report.troubles.push(format!(
                "{} appeared while the folder was read, and waits for the next run",
                names(waiting.iter().map(|copy| copy.entry))
            ));
        }
        Ok(done)
    }

    /// With no node, a proof of every byte is a download. A volume is spared that if each of its files was
    /// `proven` before, or has just been written from bytes that had their hashes.
    fn credit(&self, mirror: &PlainMirror, proven: &HashSet<&[u8]>) -> Result<()> {
        if !mirror.node.address.is_a_place() {
            return Ok(());
        }

        self.work.transfers.catalog.write(|tx| {
            let holdings = tx.holdings(&self.version.archive)?;
            for entry in holdings
                .holders(self.version)
                .into_iter()
                .filter(|entry| entry.volume.blocks_in_place() > 0)
            {
                let mut unproven = entry.counting().filter(|one| {
                    one.replica.node == mirror.node.id && !one.evidence.proven_in_full
                });
                let Some(one) = unproven.next() else { continue };

                let members = Members::of(&self.index.entries, entry.volume.origin())
                    .with_gaps(entry.volume.length());
                if members
                    .list
                    .iter()
                    .all(|member| proven.contains(&member.path[..]))
                {
                    tx.set_proven_in_full(one.replica.id)?;
                }
            }
            Ok(())
        })
    }

    fn set_aside(
        &self,
        mirror: &PlainMirror,
        leaving: &[&Outdated],
        report: &mut Synced,
    ) -> Result<()> {
        let catalog = &self.work.transfers.catalog;
        let until = catalog.read(|tx| Ok(tx.clock()))?.plus(self.keep);
        Keeping {
            work: self.work,
            mirror,
            version: self.version,
            index: self.index,
            until,
        }
        .set_aside(leaving)?;

        report.kept_until = Some(until);
        report
            .kept_versions
            .extend(leaving.iter().map(|one| one.last.version.number));
        report.kept_versions.sort_unstable();
        report.kept_versions.dedup();
        Ok(())
    }

    /// Removes what the version no longer has, if the gate allows it.
    pub(crate) fn prune(&self, gate: &Gate, half: HalfSynced) -> Result<Synced> {
        let HalfSynced {
            mirror,
            gone,
            mut report,
        } = half;
        if !gone.is_empty() {
            let outcome = self.remove(gate, mirror, gone, &mut report);
            report.note(outcome)?;
        }
        Ok(report)
    }

    fn remove(
        &self,
        gate: &Gate,
        mirror: &PlainMirror,
        gone: Vec<Outdated>,
        report: &mut Synced,
    ) -> Result<()> {
        gate.exchange(|_| true)?;
        let permit = match gate.hear(&self.version.archive, |hearing| {
            hearing.may_prune(self.version, mirror.node.id)
        })? {
            Ok(permit) if gate.has_listed(permit.node()) => permit,
            verdict => {
                let why = verdict.err().map_or_else(
                    || gate.blame(&mirror.node),
                    |objection| objection.to_string(),
                );
                report
                    .troubles
                    .push(format!("nothing is removed, since {why}"));
                return Ok(());
            }
        };

        let (files, folders): (Vec<&Outdated>, Vec<&Outdated>) = gone
            .iter()
            .partition(|one| one.found.kind == FileKind::File);
        if !files.is_empty() {
            self.set_aside(mirror, &files, report)?;
        }

        // What refers to other files goes before them.
        let repository = self.repository();
        let mut files = Vec::from_iter(files.iter().map(|one| &one.found));
        files.sort_by_key(|file| std::cmp::Reverse(repository.layer(&file.path)));
        for same_layer in
            files.chunk_by(|a, b| repository.layer(&a.path) == repository.layer(&b.path))
        {
            in_lanes(FILES_AT_ONCE, same_layer, |file| {
                mirror.remove(permit.for_file(&file.path))
            })?;
            report.removed_files += same_layer.len();
            report.removed_bytes += same_layer.iter().map(|file| file.length).sum::<u64>();
        }
        folders
            .iter()
            .rev()
            .try_for_each(|folder| mirror.remove(permit.for_file(&folder.found.path)))
    }
}
