//! Reads the blocks of one replica. A short or unreadable part is just missing blocks.

use std::io;
use std::sync::{Arc, OnceLock};

use por::{BLOCK, Refusal, Shape, Stored};
use wire::Denial;

use super::backend::{Backend, Object, Place, blame, unless_lost};
use super::exports::Mirrored;
use super::meter::Meter;
use super::parcels::{DATA, PARITY, TAGS};
use super::patch::{Overlay, Slot};
use super::uncached::Reading;

#[derive(Clone, Copy)]
enum Part {
    Data,
    Parity,
    Tags,
}

impl Part {
    fn name(self) -> &'static str {
        match self {
            Part::Data => DATA,
            Part::Parity => PARITY,
            Part::Tags => TAGS,
        }
    }
}

pub(crate) struct Replica {
    backend: Arc<dyn Backend>,
    meter: Arc<Meter>,
    place: Place,
    shape: Shape,
    overlay: Arc<Overlay>,
    /// Where the data is, if the replica is adopted.
    mirrored: Option<Mirrored>,
    reading: Reading,
    /// One for each `Part`, opened when first needed.
    objects: [OnceLock<Result<Box<dyn Object>, Denial>>; 3],
    /// Why a read for a challenge could not be made.
    pub(crate) outage: OnceLock<Denial>,
}

/// What a read could not get, counted from its first block, and the patches that it used.
#[must_use]
pub(crate) struct Gaps {
    pub(crate) blocks: Vec<u16>,
    tags: Vec<u16>,
    pub(crate) patches: u32,
}

impl Gaps {
    fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.tags.is_empty()
    }

    fn mark_patched(&mut self, at: usize, patch: u32) {
        self.blocks.retain(|&gap| usize::from(gap) != at);
        self.tags.retain(|&gap| usize::from(gap) != at);
        self.patches = self.patches.max(patch + 1);
    }
}

impl Replica {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        meter: Arc<Meter>,
        place: Place,
        shape: Shape,
        overlay: Arc<Overlay>,
        mirrored: Option<Mirrored>,
    ) -> Replica {
        Replica {
            backend,
            meter,
            place,
            shape,
            overlay,
            mirrored,
            reading: Reading::Cached,
            objects: Default::default(),
            outage: OnceLock::new(),
        }
    }

    #[must_use]
    pub(crate) fn reading(self, reading: Reading) -> Replica {
        Replica { reading, ..self }
    }

    fn blamed<T>(&self, outcome: io::Result<T>) -> Result<T, Denial> {
        outcome.map_err(|error| blame(&*self.backend, &error))
    }

    /// `None` if the part is lost.
    fn object(&self, part: Part) -> Result<Option<&dyn Object>, Denial> {
        let open = || self.blamed(self.backend.open_for(self.place, part.name(), self.reading));
        let opened = self.objects[part as usize].get_or_init(open);
        unless_lost(opened.as_deref().map_err(Denial::clone))
    }

    /// Reads at most a few parcels' worth of consecutive blocks, and their tags.
    pub(crate) fn read_parcel(
        &self,
        first: u64,
        blocks: &mut [u8],
        tags: &mut [u8],
    ) -> Result<Gaps, Denial> {
        let count = (blocks.len() / BLOCK) as u64;
        let tag_bytes = usize::from(self.shape.tag_bytes);

        let lost_blocks = self.read_blocks(first, blocks)?;
        let lost_tags = self.read_items(Part::Tags, first, tag_bytes, tags)?;
        let mut gaps = Gaps {
            blocks: lost_blocks,
            tags: lost_tags,
            patches: 0,
        };

        for (block, slot) in self.overlay.within(first..first + count) {
            let Some(unit) = self.read_patched(slot)? else {
                continue;
            };

            let at = (block - first) as usize;
            blocks[at * BLOCK..][..BLOCK].copy_from_slice(&unit[..BLOCK]);
            tags[at * tag_bytes..][..tag_bytes].copy_from_slice(&unit[BLOCK..]);
            gaps.mark_patched(at, slot.patch.number);
        }
        Ok(gaps)
    }

    /// Reads blocks as they were uploaded, first data and then parity. Gives those that are lost.
    fn read_blocks(&self, first: u64, blocks: &mut [u8]) -> Result<Vec<u16>, Denial> {
        let count = (blocks.len() / BLOCK) as u64;
        let data_blocks = u64::from(self.shape.data_blocks);
        let data_count = data_blocks.saturating_sub(first).min(count) as u16;
        let (data, parity) = blocks.split_at_mut(usize::from(data_count) * BLOCK);

        let mut lost = match &self.mirrored {
            Some(mirrored) => {
                self.meter.count_read(data.len());
                read_mirrored(mirrored, first, data, self.reading)?
            }
            None => self.read_items(Part::Data, first, BLOCK, data)?,
        };

        let first_parity = first.saturating_sub(data_blocks);
        let lost_parity = self.read_items(Part::Parity, first_parity, BLOCK, parity)?;
        lost.extend(lost_parity.into_iter().map(|at| at + data_count));
        Ok(lost)
    }

    /// Reads items of `size` bytes from a part, starting with item `first`. Gives those that
    /// could not be read, which are left as zeros.
    fn read_items(
        &self,
        part: Part,
        first: u64,
        size: usize,
        buffer: &mut [u8],
    ) -> Result<Vec<u16>, Denial> {
        if buffer.is_empty() {
            return Ok(Vec::new());
        }

        let count = buffer.len() / size;
        let length = match self.read_part(part, first * size as u64, buffer)? {
            Some(length) => length,
            // One bad sector fails a whole read; its neighbours may be fine.
            None if count > 1 => return self.read_one_by_one(part, first, size, buffer),
            None => 0,
        };

        let whole = length / size;
        buffer[whole * size..].fill(0);
        Ok((whole as u16..count as u16).collect())
    }

    fn read_one_by_one(
        &self,
        part: Part,
        first: u64,
        size: usize,
        buffer: &mut [u8],
    ) -> Result<Vec<u16>, Denial> {
        let mut lost = Vec::new();
        for (at, item) in (0..).zip(buffer.chunks_mut(size)) {
            let unread = self.read_items(part, first + u64::from(at), size, item)?;
            if !unread.is_empty() {
                lost.push(at);
            }
        }
        Ok(lost)
    }

    /// How many bytes were read, or `None` if damage failed the read. A lost part reads as empty.
    fn read_part(
        &self,
        part: Part,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Option<usize>, Denial> {
        self.meter.count_read(buffer.len());
        match self.object(part)? {
            Some(object) => unless_lost(self.blamed(object.read_at(offset, buffer))),
            None => Ok(Some(0)),
        }
    }

    /// A block and its tag from a patch, unless they are lost there.
    fn read_patched(&self, slot: Slot) -> Result<Option<Vec<u8>>, Denial> {
        let mut unit = vec![0; self.shape.unit()];
        let object = self
            .backend
            .open_for(self.place, &slot.patch.to_string(), self.reading);
        let read = object.and_then(|object| object.read_at(slot.offset(self.shape), &mut unit));

        let is_whole = unless_lost(self.blamed(read))? == Some(unit.len());
        Ok(is_whole.then_some(unit))
    }
}

/// Reads data blocks from a mirror's files. Gives the blocks of which any byte is lost.
fn read_mirrored(
    mirrored: &Mirrored,
    first: u64,
    data: &mut [u8],
    reading: Reading,
) -> Result<Vec<u16>, Denial> {
    let mut lost = Vec::new();
    for bytes in mirrored.read(first * BLOCK as u64, data, reading)? {
        let start = (bytes.start / BLOCK) as u16;
        let end = bytes.end.div_ceil(BLOCK) as u16;
        lost.extend(start..end);
    }

    lost.dedup();
    Ok(lost)
}

impl Stored for Replica {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn lanes(&self) -> usize {
        self.backend
            .lanes()
            .max(self.mirrored.as_ref().map_or(1, Mirrored::lanes))
    }

    fn read(&self, first: u64, blocks: &mut [u8], tags: &mut [u8]) -> Result<(), Refusal> {
        let gaps = self.read_parcel(first, blocks, tags).map_err(|denial| {
            self.outage.get_or_init(|| denial);
            Refusal::Unavailable
        })?;

        if gaps.is_empty() {
            Ok(())
        } else {
            Err(Refusal::Missing)
        }
    }
}
