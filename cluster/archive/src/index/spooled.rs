//! Entries that wait in the spool, so that memory does not grow with the number of files.

use std::ops::Range;

use common::Result;
use por::Medium;

use super::entry::Entry;
use crate::spool::{Spool, Spools, spoiled};

/// Entries that are held in memory at a time, where each further piece counts as one more.
const BATCH: usize = 2048;

/// A short list never touches the disk.
#[derive(Default)]
pub struct SpooledEntries {
    spool: Option<Spool>,
    batches: Vec<Batch>,
    open: Vec<Entry>,
    weight: usize,
}

struct Batch {
    place: Range<u64>,
    hash: blake3::Hash,
}

/// Gives the entries back in order.
#[derive(Default)]
pub struct Cursor {
    next_batch: usize,
    /// The next one last.
    at_hand: Vec<Entry>,
}

impl SpooledEntries {
    pub fn push(&mut self, entry: Entry, spools: &Spools) -> Result<()> {
        self.weight += entry.pieces().len().max(1);
        self.open.push(entry);
        if self.weight < BATCH {
            return Ok(());
        }

        let spool = match &mut self.spool {
            Some(spool) => spool,
            none => none.insert(spools.create()?),
        };
        let bytes = postcard::to_stdvec(&self.open).expect("entries always serialize");
        let start = self.batches.last().map_or(0, |last| last.place.end);
        spool.write_at(start, &bytes)?;

        self.batches.push(Batch {
            place: start..start + bytes.len() as u64,
            hash: blake3::hash(&bytes),
        });
        self.open.clear();
        self.weight = 0;
        Ok(())
    }

    /// The one after the last is what has not been written.
    fn batch(&self, number: usize) -> Result<Vec<Entry>> {
        let Some((spool, batch)) = self.spool.as_ref().zip(self.batches.get(number)) else {
            return Ok(self.open.clone());
        };

        let mut bytes = vec![0; (batch.place.end - batch.place.start) as usize];
        spool.read_at(batch.place.start, &mut bytes)?;
        if blake3::hash(&bytes) != batch.hash {
            return Err(spoiled());
        }
        postcard::from_bytes(&bytes).map_err(|_| spoiled())
    }
}

impl Cursor {
    pub fn peek(&mut self, entries: &SpooledEntries) -> Result<Option<&Entry>> {
        while self.at_hand.is_empty() && self.next_batch <= entries.batches.len() {
            self.at_hand = entries.batch(self.next_batch)?;
            self.at_hand.reverse();
            self.next_batch += 1;
        }
        Ok(self.at_hand.last())
    }

    pub fn take(&mut self, entries: &SpooledEntries) -> Result<Option<Entry>> {
        self.peek(entries)?;
        Ok(self.at_hand.pop())
    }
}
