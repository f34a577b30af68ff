//! Reads the blocks of one replica. A short or unreadable part is just missing blocks.

use std::io;
use std::sync::{Arc, OnceLock};

use por::{BLOCK, Refusal, Shape, Stored};
use wire::{Denial, Reason};

use super::backend::{Backend, Object, Place, blame};
use super::export::Mirrored;
use super::patch::{self, Overlay};
use super::upload::{DATA, PARITY, TAGS};

const PARTS: [&str; 3] = [DATA, PARITY, TAGS];

pub(crate) struct Replica {
    backend: Arc<dyn Backend>,
    place: Place,
    shape: Shape,
    overlay: Arc<Overlay>,
    /// Where the data is, if the replica is adopted.
    mirrored: Option<Mirrored>,
    /// In the order of `PARTS`, each opened when first needed.
    objects: [OnceLock<Result<Box<dyn Object>, Denial>>; 3],
}

/// What a read could not get, counted from its first block, and the patches that it used.
#[derive(Default)]
pub(crate) struct Gaps {
    pub(crate) blocks: Vec<u16>,
    tags: Vec<u16>,
    pub(crate) patches: u32,
}

impl Replica {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        place: Place,
        shape: Shape,
        overlay: Arc<Overlay>,
        mirrored: Option<Mirrored>,
    ) -> Replica {
        Replica {
            backend,
            place,
            shape,
            overlay,
            mirrored,
            objects: Default::default(),
        }
    }

    /// `None` if `outcome` shows loss, and a denial if it shows an outage.
    fn unless_lost<T>(outcome: Result<T, Denial>) -> Result<Option<T>, Denial> {
        match outcome {
            Err(denial) if denial.reason == Reason::Missing => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn blamed<T>(&self, outcome: io::Result<T>) -> Result<T, Denial> {
        outcome.map_err(|error| blame(&*self.backend, &error))
    }

    /// Reads items of `size` bytes from a part, starting with item `first`. Gives those that
    /// could not be read, which are left as zeros.
    fn read_items(
        &self,
        part: usize,
        first: u64,
        size: usize,
        buffer: &mut [u8],
    ) -> Result<Vec<u16>, Denial> {
        if buffer.is_empty() {
            return Ok(Vec::new());
        }
        let object = self.objects[part]
            .get_or_init(|| self.blamed(self.backend.open(self.place, PARTS[part])));
        let count = buffer.len() / size;
        let read = match Self::unless_lost(object.as_ref().map_err(Denial::clone))? {
            Some(object) => {
                Self::unless_lost(self.blamed(object.read_at(first * size as u64, buffer)))?
            }
            None => Some(0),
        };
        if read.is_none() && count > 1 {
            // One bad sector fails a whole read; its neighbours may be fine.
            let mut lost = Vec::new();
            for (at, item) in (0..).zip(buffer.chunks_mut(size)) {
                lost.extend(
                    self.read_items(part, first + u64::from(at), size, item)?
                        .first()
                        .map(|_| at),
                );
            }
            return Ok(lost);
        }
        let whole = read.unwrap_or(0) / size;
        buffer[whole * size..].fill(0);
        Ok((whole as u16..count as u16).collect())
    }

    /// Reads at most a parcel's worth of consecutive blocks, and their tags.
    pub(crate) fn read_parcel(
        &self,
        first: u64,
        blocks: &mut [u8],
        tags: &mut [u8],
    ) -> Result<Gaps, Denial> {
        let (count, tag_bytes) = (
            (blocks.len() / BLOCK) as u64,
            usize::from(self.shape.tag_bytes),
        );
        let data_blocks = u64::from(self.shape.data_blocks);
        let in_data = data_blocks.saturating_sub(first).min(count) as u16;
        let (data, parity) = blocks.split_at_mut(usize::from(in_data) * BLOCK);
        let mut gaps = Gaps::default();
        match &self.mirrored {
            Some(mirrored) => {
                let short = mirrored.read(first * BLOCK as u64, data)?.into_iter();
                gaps.blocks.extend(short.flat_map(|bytes| {
                    (bytes.start / BLOCK) as u16..bytes.end.div_ceil(BLOCK) as u16
                }));
                gaps.blocks.dedup();
            }
            None => gaps.blocks = self.read_items(0, first, BLOCK, data)?,
        }
        let lost_parity = self.read_items(1, first.saturating_sub(data_blocks), BLOCK, parity)?;
        gaps.blocks
            .extend(lost_parity.into_iter().map(|at| at + in_data));
        gaps.tags = self.read_items(2, first, tag_bytes, tags)?;
        for (block, slot) in self.overlay.within(first..first + count) {
            let (at, mut unit) = ((block - first) as usize, vec![0; self.shape.unit()]);
            let object = self.backend.open(self.place, &patch::name(slot.patch));
            let read = object.and_then(|object| object.read_at(slot.offset(self.shape), &mut unit));
            if Self::unless_lost(self.blamed(read))? == Some(unit.len()) {
                blocks[at * BLOCK..][..BLOCK].copy_from_slice(&unit[..BLOCK]);
                tags[at * tag_bytes..][..tag_bytes].copy_from_slice(&unit[BLOCK..]);
                gaps.blocks.retain(|&gap| usize::from(gap) != at);
                gaps.tags.retain(|&gap| usize::from(gap) != at);
                gaps.patches = gaps.patches.max(slot.patch + 1);
            }
        }
        Ok(gaps)
    }
}

impl Stored for Replica {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn lanes(&self) -> usize {
        self.backend.lanes()
    }

    fn read(&self, first: u64, blocks: &mut [u8], tags: &mut [u8]) -> Result<(), Refusal> {
        let gaps = self
            .read_parcel(first, blocks, tags)
            .map_err(|_| Refusal::Unavailable)?;
        if gaps.blocks.is_empty() && gaps.tags.is_empty() {
            Ok(())
        } else {
            Err(Refusal::Missing)
        }
    }
}
