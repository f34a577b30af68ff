//! The stretches of a replica whose upload was resumed.
//!
//! A node may have seen blocks that it did not keep, and their source may have changed since. Two
//! contents under one key stream give their difference away, and two under one pad the tags' secret.
//! So each resumption seals all that it sends under a key and pads of its own.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::keys::Key;

/// From the stored block `first` on, up to the next resealing, the secrets derive from this `salt`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resealing {
    pub first: u32,
    /// Drawn at random, and never used for a second attempt.
    pub salt: [u8; 16],
}

/// A value for every block of a replica, which changes at each resealing.
pub(crate) struct Stretches<T> {
    earliest: T,
    /// In the order of their first blocks.
    later: Vec<Stretch<T>>,
}

pub(crate) struct Stretch<T> {
    pub(crate) first: u64,
    pub(crate) value: T,
}

impl<T> Stretches<T> {
    pub(crate) fn new(earliest: T, mut later: Vec<Stretch<T>>) -> Stretches<T> {
        later.sort_by_key(|stretch| stretch.first);
        Stretches { earliest, later }
    }

    /// `make` is given the key of each stretch. That of the earliest is the replica's own.
    pub(crate) fn derive(
        replica_key: &Key,
        resealings: &[Resealing],
        make: impl Fn(&Key) -> T,
    ) -> Stretches<T> {
        let later = resealings.iter().map(|resealing| Stretch {
            first: resealing.first.into(),
            value: make(&replica_key.derive("resealing", &resealing.salt)),
        });
        Stretches::new(make(replica_key), later.collect())
    }

    pub(crate) fn earliest(&self) -> &T {
        &self.earliest
    }

    pub(crate) fn later(&self) -> &[Stretch<T>] {
        &self.later
    }

    /// How many of the later stretches have begun by this block.
    fn begun_by(&self, block: u64) -> usize {
        self.later.partition_point(|stretch| stretch.first <= block)
    }

    pub(crate) fn at(&self, block: u64) -> &T {
        match self.begun_by(block) {
            0 => &self.earliest,
            begun => &self.later[begun - 1].value,
        }
    }

    /// Cuts `blocks` wherever a stretch begins.
    pub(crate) fn cut(&self, blocks: Range<u64>) -> Vec<Range<u64>> {
        let mut runs = Vec::new();
        let mut start = blocks.start;

        while start < blocks.end {
            let next = self.later.get(self.begun_by(start));
            let end = next.map_or(blocks.end, |next| next.first.min(blocks.end));
            runs.push(start..end);
            start = end;
        }
        runs
    }
}
