//! Spreads a volume over shares with RaptorQ, so that any `needed` of them restore it.
//!
//! The volume is cut into segments of 1,000 blocks, each a source block of RFC 6330 whose symbols
//! are blocks. A share holds the same number of symbols of every full segment, and share *j* has
//! the *j*-th run of symbol ids.

use std::io;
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
/// RaptorQ fails with about one in 200 sets of just enough symbols, and some 200 times less
/// often for each further one. Any `needed` shares have this many further ones.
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
    /// Symbols in each share.
    each: u64,
}

impl Segment {
    fn layout(&self) -> ObjectTransmissionInformation {
        ObjectTransmissionInformation::new(self.blocks * BLOCK as u64, BLOCK as u16, 1, 1, 1)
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
        let each = |blocks: u64| (blocks + SPARE).div_ceil(self.needed.into());
        let blocks = SEGMENT.min(self.bytes.div_ceil(BLOCK as u64) - number * SEGMENT);
        Segment {
            first: number * SEGMENT,
            first_in_share: number * each(SEGMENT),
            blocks,
            each: each(blocks),
        }
    }

    pub fn share_bytes(&self) -> u64 {
        let last = self
            .segments()
            .checked_sub(1)
            .map(|last| self.segment(last));
        last.map_or(0, |last| (last.first_in_share + last.each) * BLOCK as u64)
    }

    /// Writes the shares with these numbers.
    pub fn encode(&self, data: &dyn Medium, shares: &[(u8, &dyn Medium)]) -> io::Result<()> {
        static FULL_PLAN: OnceLock<SourceBlockEncodingPlan> = OnceLock::new();
        workers::run(workers::cores(), self.segments(), |number| {
            let segment = self.segment(number);
            let mut source = vec![0; segment.blocks as usize * BLOCK];
            data.read_at(segment.first * BLOCK as u64, &mut source)?;
            let mut encoder = None;
            let make = || match segment.blocks {
                SEGMENT => SourceBlockEncoder::with_encoding_plan(
                    0,
                    &segment.layout(),
                    &source,
                    FULL_PLAN.get_or_init(|| SourceBlockEncodingPlan::generate(SEGMENT as u16)),
                ),
                _ => SourceBlockEncoder::new(0, &segment.layout(), &source),
            };
            for &(share, medium) in shares {
                let [first, end] = [0, 1].map(|next| (u64::from(share) + next) * segment.each);
                let mut symbols = source[first.min(segment.blocks) as usize * BLOCK
                    ..end.min(segment.blocks) as usize * BLOCK]
                    .to_vec();
                if end > segment.blocks {
                    let from = first.max(segment.blocks);
                    let repairs = encoder
                        .get_or_insert_with(make)
                        .repair_packets((from - segment.blocks) as u32, (end - from) as u32);
                    repairs
                        .iter()
                        .for_each(|packet| symbols.extend_from_slice(packet.data()));
                }
                medium.write_at(segment.first_in_share * BLOCK as u64, &symbols)?;
            }
            Ok(Next::Continue)
        })
    }

    /// The proven symbols of a segment, from all shares: each with its id and its block in its share.
    fn symbols<'a>(segment: &Segment, shares: &'a [Share]) -> Vec<(u64, &'a dyn Medium, u64)> {
        let of = |share: &'a Share| {
            let proven = (0..segment.each).filter(|at| (share.proven)(segment.first_in_share + at));
            Vec::from_iter(proven.map(|at| {
                (
                    u64::from(share.number) * segment.each + at,
                    share.data,
                    segment.first_in_share + at,
                )
            }))
        };
        let mut symbols = Vec::from_iter(shares.iter().flat_map(of));
        symbols.sort_by_key(|symbol| symbol.0);
        symbols
    }

    /// Writes the volume from different `shares`. False if they do not have enough.
    pub fn decode(&self, shares: &[Share], data: &dyn Medium) -> io::Result<bool> {
        let enough =
            |segment: Segment| Spreading::symbols(&segment, shares).len() as u64 >= segment.blocks;
        let whole =
            AtomicBool::new((0..self.segments()).all(|number| enough(self.segment(number))));
        let jobs = if whole.load(Relaxed) {
            self.segments()
        } else {
            0
        };
        workers::run(workers::cores(), jobs, |number| {
            let (segment, mut packets) = (self.segment(number), Vec::new());
            for (id, medium, block) in Spreading::symbols(&segment, shares)
                .into_iter()
                .take((segment.blocks + 2 * SPARE) as usize)
            {
                let mut symbol = vec![0; BLOCK];
                medium.read_at(block * BLOCK as u64, &mut symbol)?;
                packets.push(EncodingPacket::new(PayloadId::new(0, id as u32), symbol));
            }
            let Some(source) =
                SourceBlockDecoder::new(0, &segment.layout(), segment.blocks * BLOCK as u64)
                    .decode(packets)
            else {
                whole.store(false, Relaxed);
                return Ok(Next::Stop);
            };
            let start = segment.first * BLOCK as u64;
            data.write_at(
                start,
                &source[..source.len().min((self.bytes - start) as usize)],
            )
            .map(|()| Next::Continue)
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
            let (spreading, original) = (
                Spreading { bytes, needed },
                Stream::new(&Seed([1; 32])).bytes(bytes as usize),
            );
            let media = Vec::from_iter((0..all).map(|_| Memory::default()));
            spreading
                .encode(
                    &Memory::new(original.clone()),
                    &Vec::from_iter((0..).zip(media.iter().map(|medium| medium as &dyn Medium))),
                )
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
