//! How many blocks and stripes a volume has.

use serde::{Deserialize, Serialize};

/// Bytes in a block.
pub const BLOCK: usize = 4096;
pub(crate) const DATA_ROWS: usize = 223;

/// The size of a volume and of its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub bytes: u64,
    /// Parity blocks in a stripe, at most 32.
    pub parity: u8,
}

impl Geometry {
    pub const MAX_BYTES: u64 = 64 << 30;
    pub const FULL_PARITY: u8 = 32;
    /// With less, next to no damage is tolerated and a round takes thousands of challenges.
    pub const PARITIES: std::ops::RangeInclusive<u8> = 16..=Geometry::FULL_PARITY;

    /// A volume under the full (255, 223) code.
    pub fn new(bytes: u64) -> Geometry {
        Geometry {
            bytes,
            parity: Geometry::FULL_PARITY,
        }
    }

    pub fn data_blocks(&self) -> u64 {
        self.bytes.div_ceil(BLOCK as u64)
    }

    /// Also the length of a row. An empty volume has one stripe, so that it can be challenged.
    pub fn stripes(&self) -> u64 {
        self.data_blocks().div_ceil(DATA_ROWS as u64).max(1)
    }

    pub fn parity_blocks(&self) -> u64 {
        self.stripes() * u64::from(self.parity)
    }

    pub fn blocks(&self) -> u64 {
        self.data_blocks() + self.parity_blocks()
    }

    /// The longest run of bytes whose loss the parity always makes up for. Such a run touches no more rows
    /// than a stripe has parity blocks.
    pub fn longest_rebuilt_run(&self) -> u64 {
        u64::from(self.parity.saturating_sub(1)) * self.stripes() * BLOCK as u64
    }

    pub(crate) fn rows(&self) -> usize {
        DATA_ROWS + usize::from(self.parity)
    }
}
