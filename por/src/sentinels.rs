//! The hidden blocks of Juels and Kaliski. A sentinel is a block of zeros, so once encrypted it
//! looks like any other. They lie at secret places among the coded blocks, which keep their order.

use crate::keys::Key;
use crate::random::Stream;

/// Sentinels in a replica: 64 MiB, and at least five rounds.
pub(crate) const COUNT: u32 = 16_384;

/// The default has none, and leaves every block where it is.
#[derive(Default)]
pub(crate) struct Sentinels {
    /// In the order in which they are spent.
    pub(crate) order: Vec<u64>,
    sorted: Vec<u64>,
}

impl Sentinels {
    pub(crate) fn new(key: &Key, stored_blocks: u64) -> Sentinels {
        let order = Stream::new(&key.seed("sentinels")).distinct(COUNT as usize, stored_blocks);

        let mut sorted = order.clone();
        sorted.sort_unstable();
        Sentinels { order, sorted }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub(crate) fn is_at(&self, stored: u64) -> bool {
        self.sorted.binary_search(&stored).is_ok()
    }

    /// How many coded blocks are stored before this place.
    pub(crate) fn coded_before(&self, stored: u64) -> u64 {
        stored - self.sorted.partition_point(|&place| place < stored) as u64
    }

    /// Where a coded block is stored. The one past the last gives the end of the replica.
    pub(crate) fn stored(&self, coded: u64) -> u64 {
        let sentinels_before = (0..)
            .zip(&self.sorted)
            .take_while(|&(earlier, place)| place - earlier <= coded)
            .count();
        coded + sentinels_before as u64
    }
}
