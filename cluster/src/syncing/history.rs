//! What the earlier adoptions of a folder knew, as far as it differs from the newest.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use archive::index::{Entry, Index, Item};
use common::{Result, Version};
use decide::holdings::{Holdings, VolumeEntry};
use wire::Id;

use crate::keeping::Work;
use crate::transfer::PlainMirror;

pub(super) struct History<'a> {
    work: Work<'a>,
    newest: HashMap<&'a [u8], &'a Entry>,
    /// `None` for a version whose index cannot be had.
    read: HashMap<Id, Option<Rc<Difference>>>,
}

/// Between one earlier version and the newest.
pub(super) struct Difference {
    pub(super) version: Version,
    /// Its entries that the newest lacks, or has otherwise.
    pub(super) dropped: HashMap<Vec<u8>, Entry>,
    /// The paths of the newest that it lacks, or has otherwise.
    pub(super) new: HashSet<Vec<u8>>,
}

fn is_the_same(a: &Entry, b: &Entry) -> bool {
    let hashes = |entry: &Entry| {
        Vec::from_iter(
            entry
                .pieces()
                .iter()
                .map(|piece| (piece.in_file(), piece.hash)),
        )
    };
    match (&a.item, &b.item) {
        (Item::File(_), Item::File(_)) => hashes(a) == hashes(b),
        (a, b) => a == b,
    }
}

/// Whether a mirror was proven to hold all of a version, and has shown no damage there since.
pub(super) fn was_proven_on(
    holdings: &Holdings,
    version: &Version,
    mirror: &PlainMirror,
    standard: Standard,
) -> bool {
    let is_there = |entry: &&VolumeEntry| {
        mirror.replicas_in(entry).iter().any(|one| {
            one.evidence.proven_in_full
                && (standard == Standard::Once
                    || !one.evidence.damaged && !one.evidence.is_failed())
        })
    };
    let holders = holdings.all_holders(version);
    holders.is_some_and(|all| {
        all.iter()
            .filter(|entry| entry.volume.blocks_in_place() > 0)
            .all(is_there)
    })
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standard {
    Once,
    Undamaged,
}

impl<'a> History<'a> {
    pub(super) fn new(work: Work<'a>, newest: &'a Index) -> History<'a> {
        let newest = newest
            .entries
            .iter()
            .map(|entry| (&entry.path[..], entry))
            .collect();
        History {
            work,
            newest,
            read: HashMap::new(),
        }
    }

    pub(super) fn newest_has(&self, path: &[u8]) -> bool {
        self.newest.contains_key(path)
    }

    pub(super) fn since(&mut self, version: &Version) -> Result<Option<Rc<Difference>>> {
        if let Some(known) = self.read.get(&version.id) {
            return Ok(known.clone());
        }

        let difference = match self.work.reader.index(self.work.job.impatient(), version) {
            Ok(index) => Some(Rc::new(self.compare(version, index))),
            Err(error) if error.is_unobtainable() => None,
            Err(error) => return Err(error),
        };
        self.read.insert(version.id, difference.clone());
        Ok(difference)
    }

    fn compare(&self, version: &Version, index: Index) -> Difference {
        let mut new = HashSet::<&[u8]>::from_iter(self.newest.keys().copied());
        let mut dropped = HashMap::new();
        for entry in index.entries {
            if self
                .newest
                .get(&entry.path[..])
                .is_some_and(|now| is_the_same(now, &entry))
            {
                new.remove(&entry.path[..]);
            } else {
                dropped.insert(entry.path.clone(), entry);
            }
        }
        Difference {
            version: version.clone(),
            dropped,
            new: new.into_iter().map(<[u8]>::to_vec).collect(),
        }
    }
}
