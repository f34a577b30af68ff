//! Spreads a volume over shares with RaptorQ, so that any `needed` of them restore it.
//!
//! The volume is cut into segments of 1,000 blocks, each a source block of RFC 6330 whose symbols
//! are blocks. A share holds the same number of symbols of every full segment, and share *j* has
//! the *j*-th run of symbol ids.

use std::io;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder,
    SourceBlockEncoder, SourceBlockEncodingPlan,
};
use serde::{Deserialize, Serialize};

use crate::geometry::BLOCK;
use crate::medium::Medium;
use crate::workers::{self, Next};

const SEGMENT: u64 = 1000;
/// RFC 6330 bounds the chance of failure at 1e-2 with just enough symbols, and at 1e-4 and 1e-6 with one
/// and two more. It gives no figure beyond that. Any `needed` shares have this many more.
const SPARE: u64 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spreading {
    pub bytes: u64,
    /// At least one.
    pub needed: u8,
}

struct Segment {
    /// Its first block in the volume, and in each share.
    first: u64,
    first_in_share: u64,
    blocks: u64,
    symbols_per_share: u64,
}

/// Where a proven symbol of a segment can be read.
struct Symbol<'a> {
    id: u64,
    share: &'a dyn Medium,
    block_in_share: u64,
}

impl Segment {
    fn bytes(&self) -> u64 {
        self.blocks * BLOCK as u64
    }

    fn layout(&self) -> ObjectTransmissionInformation {
        ObjectTransmissionInformation::new(self.bytes(), BLOCK as u16, 1, 1, 1)
    }

    fn symbol_ids(&self, share: u8) -> Range<u64> {
        let first = u64::from(share) * self.symbols_per_share;
        first..first + self.symbols_per_share
    }

    fn encoder(&self, source: &[u8]) -> SourceBlockEncoder {
        static FULL_PLAN: OnceLock<SourceBlockEncodingPlan> = OnceLock::new();

        if self.blocks == SEGMENT {
            let plan = FULL_PLAN.get_or_init(|| SourceBlockEncodingPlan::generate(SEGMENT as u16));
            SourceBlockEncoder::with_encoding_plan(0, &self.layout(), source, plan)
        } else {
            SourceBlockEncoder::new(0, &self.layout(), source)
        }
    }

    /// Writes this segment's part of each share.
    fn encode(&self, data: &dyn Medium, shares: &[(u8, &dyn Medium)]) -> io::Result<()> {
        let mut source = vec![0; self.bytes() as usize];
        data.read_at(self.first * BLOCK as u64, &mut source)?;

        let source_offset = |id: u64| id.min(self.blocks) as usize * BLOCK;
        let mut encoder = None;

        for &(share, medium) in shares {
            let ids = self.symbol_ids(share);
            let mut symbols = source[source_offset(ids.start)..source_offset(ids.end)].to_vec();

            if ids.end > self.blocks {
                let encoder = encoder.get_or_insert_with(|| self.encoder(&source));
                let first_id = ids.start.max(self.blocks);
                let first_repair = (first_id - self.blocks) as u32;
                let count = (ids.end - first_id) as u32;

                for packet in &encoder.repair_packets(first_repair, count) {
                    symbols.extend_from_slice(packet.data());
                }
            }

            medium.write_at(self.first_in_share * BLOCK as u64, &symbols)?;
        }
        Ok(())
    }

    /// From all shares, in the order of their ids.
    fn proven_symbols<'a>(&self, shares: &'a [Share]) -> Vec<Symbol<'a>> {
        let mut symbols = Vec::new();
        for share in shares {
            for (id, block_in_share) in self.symbol_ids(share.number).zip(self.first_in_share..) {
                if (share.proven)(block_in_share) {
                    symbols.push(Symbol {
                        id,
                        share: share.data,
                        block_in_share,
                    });
                }
            }
        }

        symbols.sort_by_key(|symbol| symbol.id);
        symbols
    }

    fn has_enough(&self, shares: &[Share]) -> bool {
        self.proven_symbols(shares).len() as u64 >= self.blocks
    }

    /// The segment's blocks, or `None` if the proven symbols do not determine them.
    fn decode(&self, shares: &[Share]) -> io::Result<Option<Vec<u8>>> {
        let most = (self.blocks + 2 * SPARE) as usize;

        let mut packets = Vec::new();
        for symbol in self.proven_symbols(shares).into_iter().take(most) {
            let mut bytes = vec![0; BLOCK];
            let offset = symbol.block_in_share * BLOCK as u64;
            symbol.share.read_at(offset, &mut bytes)?;

            let id = PayloadId::new(0, symbol.id as u32);
            packets.push(EncodingPacket::new(id, bytes));
        }

        let mut decoder = SourceBlockDecoder::new(0, &self.layout(), self.bytes());
        Ok(decoder.decode(packets))
    }
}

/// A share as it has come back. Only symbols that are `proven` reach the decoder, which would
/// turn one bad symbol into wrong output without a word.
pub struct Share<'a> {
    pub number: u8,
    pub data: &'a dyn Medium,
    pub proven: Box<dyn Fn(u64) -> bool + Sync + 'a>,
}

impl Spreading {
    fn segments(&self) -> u64 {
        self.bytes.div_ceil(BLOCK as u64 * SEGMENT)
    }

    fn segment(&self, number: u64) -> Segment {
        let per_share = |blocks: u64| (blocks + SPARE).div_ceil(self.needed.into());
        let first = number * SEGMENT;
        let blocks = SEGMENT.min(self.bytes.div_ceil(BLOCK as u64) - first);

        Segment {
            first,
            first_in_share: number * per_share(SEGMENT),
            blocks,
            symbols_per_share: per_share(blocks),
        }
    }

    pub fn share_bytes(&self) -> u64 {
        let Some(last) = self.segments().checked_sub(1) else {
            return 0;
        };

        let last = self.segment(last);
        (last.first_in_share + last.symbols_per_share) * BLOCK as u64
    }

    /// Writes the shares with these numbers.
    pub fn encode(&self, data: &dyn Medium, shares: &[(u8, &dyn Medium)]) -> io::Result<()> {
        workers::run(workers::cores(), self.segments(), |number| {
            self.segment(number).encode(data, shares)?;
            Ok(Next::Continue)
        })
    }

    /// Writes the volume from different `shares`. False if they do not have enough.
    pub fn decode(&self, shares: &[Share], data: &dyn Medium) -> io::Result<bool> {
        if !(0..self.segments()).all(|number| self.segment(number).has_enough(shares)) {
            return Ok(false);
        }

        let whole = AtomicBool::new(true);
        workers::run(workers::cores(), self.segments(), |number| {
            let segment = self.segment(number);
            let Some(source) = segment.decode(shares)? else {
                whole.store(false, Relaxed);
                return Ok(Next::Stop);
            };

            let start = segment.first * BLOCK as u64;
            let length = source.len().min((self.bytes - start) as usize);
            data.write_at(start, &source[..length])?;
            Ok(Next::Continue)
        })?;

        Ok(whole.into_inner())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Memory, Seed, Stream};

    #[test]
    fn every_choice_of_enough_shares_restores_the_volume() {
        for (bytes, needed, all) in [
            (0, 2, 3),
            (1, 4, 6),
            (4096, 1, 2),
            (100_000, 3, 7),
            (4_096_001, 4, 6),
        ] {
            let spreading = Spreading { bytes, needed };
            let original = Stream::new(&Seed([1; 32])).bytes(bytes as usize);

            let media = Vec::from_iter((0..all).map(|_| Memory::default()));
            let targets =
                Vec::from_iter((0..).zip(media.iter().map(|medium| medium as &dyn Medium)));
            spreading
                .encode(&Memory::new(original.clone()), &targets)
                .unwrap();
            assert!(
                media
                    .iter()
                    .all(|medium| medium.to_vec().len() as u64 == spreading.share_bytes())
            );

            for choice in (0u32..1 << all).filter(|choice| choice.count_ones() == needed.into()) {
                let chosen = (0..all).filter(|number| choice >> number & 1 == 1);
                let shares = Vec::from_iter(chosen.map(|number| Share {
                    number,
                    data: &media[usize::from(number)],
                    proven: Box::new(|_| true),
                }));

                let restored = Memory::default();
                assert!(
                    spreading.decode(&shares, &restored).unwrap() && restored.to_vec() == original,
                    "{bytes} from {choice:b}"
                );
                assert!(bytes < 100_000 || !spreading.decode(&shares[1..], &restored).unwrap());
            }
        }
    }
}
