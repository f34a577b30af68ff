//! Reads from all sound replicas at once. It is only a head start: whatever it leaves wrong or lacking is read
//! from one replica after another, as if it had never run.

use std::ops::{ControlFlow, Range};

use common::{Job, Result};
use decide::Located;
use por::{BLOCK, Salvage};
use snapshot::Stage;

use super::source::Source;
use crate::fleet::Parcel;
use crate::transfer::{Arrival, Swarming, Transfers, parcels};

/// For fewer blocks than this, further connections would cost more than they bring.
const FEWEST_BLOCKS: u64 = 2048;

/// A parcel as it was before tags or a hash could speak for it.
pub(super) struct Unvouched {
    pub(super) source: usize,
    first: u64,
    blocks: Vec<u8>,
}

/// Some sources, of which so many are `needed` for each parcel.
pub(super) struct Together<'a, 'b> {
    pub(super) transfers: &'a Transfers,
    pub(super) job: Job<'a>,
    pub(super) sources: Vec<&'b mut Source>,
    pub(super) needed: usize,
}

impl Together<'_, '_> {
    /// Gives `take` each parcel, with the place of its source. Does nothing unless that could be faster.
    pub(super) fn read(
        &mut self,
        runs: Vec<Range<u64>>,
        mut take: impl FnMut(usize, &mut Source, Parcel) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let places = Vec::from_iter(
            (0..self.sources.len()).filter(|&place| self.sources[place].is_fit_to_share()),
        );
        let blocks: u64 = runs.iter().map(|run| run.end - run.start).sum();
        if places.len() < self.needed.max(2) || blocks * (self.needed as u64) < FEWEST_BLOCKS {
            return Ok(());
        }

        let located = Vec::from_iter(
            places
                .iter()
                .map(|&place| self.sources[place].located.clone()),
        );
        let from: Vec<&Located> = located.iter().collect();
        let swarming = Swarming {
            fleet: &self.transfers.fleet,
            job: self.job,
            from: &from,
            patches: self.sources[places[0]].patches_to_read(),
            needed: self.needed,
        };

        swarming.run(parcels(runs).collect(), |Arrival { from, parcel }| {
            let source = &mut *self.sources[places[from]];
            let Ok(parcel) = parcel.inspect_err(|error| source.stumble = Some(error.clone()))
            else {
                return Ok(ControlFlow::Continue(()));
            };

            self.job.note_progress(&source.located.node.name);
            take(places[from], source, parcel)
        })
    }

    pub(super) fn has_delivered(&self) -> bool {
        self.sources
            .iter()
            .any(|source| source.conduct.delivered > 0)
    }

    /// Fills each source's salvage with its data blocks, or with its part of them.
    pub(super) fn salvage<'s, 'm: 's>(
        &mut self,
        salvage_of: impl Fn(usize) -> &'s Salvage<'m>,
    ) -> Result<Vec<Digest>> {
        let data = 0..salvage_of(0).geometry().data_blocks();
        let meter = self
            .job
            .begin(Stage::Download, data.end * (self.needed * BLOCK) as u64);

        let mut digests = Vec::new();
        self.read(vec![data], |place, source, parcel| {
            let Parcel {
                first,
                mut bytes,
                missing,
                patches,
            } = parcel;
            if source.has_quick_tags() {
                source.conduct.bad_beside_others +=
                    source
                        .replica
                        .open(first, &mut bytes, &missing, salvage_of(place))?;
            } else {
                source.conduct.bad_beside_others += source.replica.open_unchecked(
                    first,
                    &mut bytes,
                    &missing,
                    salvage_of(place),
                )?;
                let blocks = &bytes[..missing.len() * BLOCK];
                digests.push(Digest {
                    source: place,
                    first,
                    length: blocks.len(),
                    hash: blake3::hash(blocks),
                });
            }

            source.conduct.delivered += missing.len() as u64;
            source.conduct.patches = source
                .conduct
                .patches
                .max(patches.min(wire::limits::PATCHES));
            meter.advance(missing.len() * BLOCK)?;
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(digests)
    }
}

/// Stands for an [`Unvouched`] parcel that is not kept.
pub(super) struct Digest {
    pub(super) source: usize,
    first: u64,
    length: usize,
    hash: blake3::Hash,
}

impl Digest {
    /// Blames its source, if it differs from what `salvage` has now that this is whole.
    pub(super) fn judge(&self, salvage: &Salvage, sources: &mut [Source]) -> Result<()> {
        let mut right = vec![0; self.length];
        salvage.read(self.first, &mut right)?;
        sources[self.source].conduct.misled |= blake3::hash(&right) != self.hash;
        Ok(())
    }
}

impl Unvouched {
    pub(super) fn new(source: usize, first: u64, blocks: Vec<u8>) -> Unvouched {
        Unvouched {
            source,
            first,
            blocks,
        }
    }

    /// In the volume.
    pub(super) fn bytes(&self) -> Range<u64> {
        let start = self.first * BLOCK as u64;
        start..start + self.blocks.len() as u64
    }

    /// Gives its source, if it differs from the `right` bytes of a `range` of the volume.
    pub(super) fn culprit(&self, range: &Range<u64>, right: &[u8]) -> Option<usize> {
        let own = self.bytes();
        let shared = own.start.max(range.start)..own.end.min(range.end);
        if shared.is_empty() {
            return None;
        }

        let within = |start: u64| (shared.start - start) as usize..(shared.end - start) as usize;
        (self.blocks[within(own.start)] != right[within(range.start)]).then_some(self.source)
    }
}
