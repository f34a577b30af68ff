//! `adopt --from`: the only copy of a folder is one of its mirrors. So nothing but the user can tell a prune
//! from a loss, and a known file that has other bytes is damaged.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use archive::exclude::Exclusions;
use archive::index::{Contents, PieceHash, Stamp};
use archive::repository::Repository;
use archive::storing::{Elsewhere, store_listed};
use catalog::Entry;
use common::{Error, FleetFault, Job, Result, some_paths};
use parking_lot::Mutex;
use snapshot::{EventKind, Level};
use wire::{FileInfo, FileKind, Id, Reason};

use super::request::Vanished;
use super::survivors::{IfPruned, keep_serving};
use crate::audit::Challenger;
use crate::keeping::Reader;
use crate::operations::new_version::Draft;
use crate::transfer::{PlainMirror, Transfers, reason_of};

pub(super) struct FromMirror<'a> {
    pub(super) transfers: &'a Transfers,
    pub(super) mirror: PlainMirror<'a>,
    pub(super) vanished: Vanished,
    pub(super) repository: Repository,
    /// The known files that were found with other bytes.
    pub(super) damaged: Mutex<Vec<Vec<u8>>>,
}

fn names(paths: &[Vec<u8>]) -> String {
    some_paths(paths.iter().map(Vec::as_slice))
}

impl Elsewhere for FromMirror<'_> {
    fn fetch(
        &self,
        path: &[u8],
        bytes: Range<u64>,
        take: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.mirror
            .read(path, bytes, take)
            .map_err(|error| match reason_of(&error) {
                Some(Reason::Missing) => {
                    let message = format!(
                        "nothing was stored: {} changed on {:?} while it was being read",
                        some_paths([path]),
                        self.mirror.node.name
                    );
                    Error::new(FleetFault::InDoubt, message)
                        .hint("run this again when nothing writes to the mirror")
                }
                _ => error,
            })
    }

    fn differs(&self, path: &[u8]) -> Error {
        self.damaged.lock().push(path.to_vec());
        self.damage()
    }
}

impl FromMirror<'_> {
    fn damage(&self) -> Error {
        let message = format!(
            "nothing was stored: {} on {:?} has other bytes than were adopted",
            names(&self.damaged.lock()),
            self.mirror.node.name
        );
        Error::new(FleetFault::Damage, message).hint("`holdfast repair` puts the right ones back; leave out a file that is meant to change with --exclude")
    }

    fn loss(&self, paths: &[Vec<u8>]) -> Error {
        let message = format!(
            "nothing was stored: {} has vanished from {:?}",
            names(paths),
            self.mirror.node.name
        );
        Error::new(FleetFault::Damage, message).hint("if it was pruned, add --pruned; if it is lost, `holdfast repair --put-back` makes it again")
    }

    /// One whose time has changed is read again. It may have been listed while it was being written.
    fn has_its_bytes(&self, draft: &Draft, found: &FileInfo, known: &Contents) -> Result<bool> {
        let may_grow = !self.repository.never_changes(&found.path);
        if found.length < known.length || found.length > known.length && !may_grow {
            return Ok(false);
        }
        if known.stamp.is_some() && known.stamp == Stamp::of_listed(found) {
            return Ok(true);
        }

        let bytes = self.mirror.download(&found.path, known.length)?;
        let hashed = Vec::from_iter(
            known
                .pieces
                .iter()
                .copied()
                .filter(|piece| piece.hash != PieceHash::Absent),
        );
        draft.key.finds_all(&hashed, &bytes)
    }

    /// Gives the volumes of the version before that it goes on using.
    pub(super) fn fill(
        &self,
        draft: &mut Draft,
        mut listing: Vec<FileInfo>,
        exclusions: &Exclusions,
    ) -> Result<HashSet<Id>> {
        let is_left_out = |found: &mut FileInfo| {
            wire::is_partial(&found.path) || exclusions.leave_out(&found.path)
        };
        let left_out = Vec::from_iter(listing.extract_if(.., is_left_out).map(|found| found.path));
        let files = HashMap::<&[u8], &FileInfo>::from_iter(
            listing
                .iter()
                .filter(|found| found.kind == FileKind::File)
                .map(|found| (&found.path[..], found)),
        );

        let mut earlier = draft.earlier()?;
        if earlier.lacks_its_index()? && self.vanished == Vanished::Lost {
            let message = "nothing was stored: without the last adoption's list of files, a loss would go unseen";
            return Err(Error::new(FleetFault::InDoubt, message)
                .hint("bring its nodes back; --pruned takes the mirror as it is"));
        }

        let mut vanished = Vec::new();
        let survivors = earlier.survivors(|path, known| {
            let Some(found) = files.get(path) else {
                vanished.extend((!exclusions.leave_out(path)).then(|| path.to_vec()));
                return Ok(false);
            };

            let is_sound = self.has_its_bytes(draft, found, known)?;
            self.damaged
                .lock()
                .extend((!is_sound).then(|| path.to_vec()));
            Ok(is_sound && found.length == known.length)
        })?;

        if !self.damaged.lock().is_empty() {
            return Err(self.damage());
        }
        if !vanished.is_empty() && self.vanished == Vanished::Lost {
            return Err(self.loss(&vanished));
        }

        keep_serving(self.transfers, &mut earlier, &survivors, IfPruned::Recode)?;
        let reused = earlier.reusable.keys().copied().collect();
        store_listed(&mut draft.writer(earlier), self, &listing, &left_out)?;
        Ok(reused)
    }

    /// An audit finds the files that have vanished, but might miss a few wrong bytes in the `damaged` ones.
    pub(super) fn record_damage(
        &self,
        challenger: &Challenger,
        job: Job,
        archive: &str,
    ) -> Result<()> {
        let transfers = self.transfers;
        let node = &self.mirror.node;
        let damaged = self.damaged.lock().clone();
        let holdings = transfers.catalog.read(|tx| tx.holdings(archive))?;
        let Some(&previous) = holdings
            .kept()
            .iter()
            .rfind(|version| version.is_yardstick())
        else {
            return Ok(());
        };

        let index = transfers.index(job, previous)?;
        let entries = index
            .entries
            .iter()
            .filter(|entry| damaged.contains(&entry.path));
        let volumes = HashSet::<Id>::from_iter(
            entries
                .flat_map(|entry| entry.pieces())
                .map(|piece| piece.volume),
        );

        let mut there = Vec::new();
        for entry in holdings.holders(previous) {
            for one in entry.counting().filter(|one| one.replica.node == node.id) {
                there.push(one.replica.id);
                if volumes.contains(&entry.volume.origin()) {
                    transfers.catalog.write(|tx| {
                        let why = "a file has other bytes than were adopted";
                        tx.update_evidence(one.replica.id, |evidence| evidence.report_damage(why))?;
                        let message = format!("{} on {:?}: {why}", entry.volume.title(), node.name);
                        tx.log(
                            Entry::new(Level::Warning, EventKind::Damage, message)
                                .node(&node.name)
                                .archive(archive),
                        )
                    })?;
                }
            }
        }
        challenger.audit_patiently(job, &there)
    }

    /// Every byte of the volumes that were not `reused` has just come from this node's mirror.
    pub(super) fn credit(&self, archive: &str, number: u32, reused: &HashSet<Id>) -> Result<()> {
        let node = &self.mirror.node;
        self.transfers.catalog.write(|tx| {
            let holdings = tx.holdings(archive)?;
            let version = holdings
                .kept()
                .into_iter()
                .find(|version| version.number == number);
            for entry in version.iter().flat_map(|version| holdings.holders(version)) {
                let is_new =
                    entry.volume.blocks_in_place() > 0 && !reused.contains(&entry.volume.origin());
                for one in entry
                    .counting()
                    .filter(|one| is_new && one.replica.node == node.id)
                {
                    tx.set_proven_in_full(one.replica.id)?;
                }
            }
            Ok(())
        })
    }
}
