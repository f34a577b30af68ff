//! What a node must know about a replica to find its blocks.

use serde::{Deserialize, Serialize};

use crate::geometry::BLOCK;

/// The owner sends this with every request, so a node keeps no index that could rot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    pub data_blocks: u32,
    pub parity_blocks: u32,
    /// Bytes of tag for each block; zero under a scheme without tags.
    pub tag_bytes: u8,
}

impl Shape {
    pub fn blocks(&self) -> u64 {
        u64::from(self.data_blocks) + u64::from(self.parity_blocks)
    }

    /// Bytes in a block with its tag.
    pub fn unit(&self) -> usize {
        BLOCK + usize::from(self.tag_bytes)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.blocks() * self.unit() as u64
    }
}
