//! Lays out a merged volume: which bytes of its sources it keeps, and where each goes.

use std::collections::BTreeMap;
use std::ops::Range;

use common::{FileCount, Use, unite};
use proto::Id;

use crate::map::{Extent, Map, Part};
use crate::volume::Volume;

/// So many extents fit in a manifest. Past that, the shortest gaps are kept along with the live bytes.
const MOST_EXTENTS: usize = 32_768;

/// A volume, and what the versions want of it.
pub struct Source {
    pub volume: Volume,
    /// Its map, with the volume as a part of itself.
    parts: Map,
    /// By the places of the parts in that.
    wanted: BTreeMap<usize, Use>,
}

/// Bytes that are copied from a source.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    pub from: Range<u64>,
    pub at: u64,
}

#[derive(Default)]
pub struct Blueprint {
    /// For each source, in its order.
    pub spans: Vec<Vec<Span>>,
    pub parts: Vec<NewPart>,
    pub bytes: u64,
}

pub struct NewPart {
    pub part: Part,
    /// No index has hashes for it, so it is to get its own.
    pub is_unhashed: bool,
}

impl Source {
    pub fn new(volume: Volume, mut map: Map) -> Source {
        map.0
            .push(Part::whole(volume.origin(), volume.whole().bytes));
        map.0.sort_by_key(|part| part.name);
        Source {
            volume,
            parts: map,
            wanted: BTreeMap::new(),
        }
    }

    /// Notes what one version uses of a `name`. False if this volume does not have all of that.
    pub fn supply(&mut self, name: Id, used: &Use) -> bool {
        let first = self.parts.0.partition_point(|part| part.name < name);
        let Some(place) = self
            .parts
            .parts(name)
            .iter()
            .position(|part| part.holds(used))
        else {
            return false;
        };

        let wanted = self.wanted.entry(first + place).or_default();
        wanted.ranges.extend_from_slice(&used.ranges);
        unite(&mut wanted.ranges);
        wanted.is_unhashed |= used.is_unhashed;
        if used.files.files >= wanted.files.files {
            wanted.files = used.files;
        }
        true
    }

    /// Keeps the outline of a version, if an earlier merge has put it here.
    pub fn supply_outline(&mut self, version: Id) -> bool {
        let Some(part) = self.parts.parts(version).first() else {
            return false;
        };

        let mut whole = Use {
            is_unhashed: true,
            ..Use::default()
        };
        whole.add(0..part.bytes());
        self.supply(version, &whole)
    }

    /// The files that are wanted of it.
    pub fn files(&self) -> FileCount {
        let mut count = FileCount::default();
        self.wanted.values().for_each(|used| count.add(used.files));
        count
    }

    /// A merged volume is also listed under its own name.
    fn extents(&self) -> usize {
        let wanted: usize = self.wanted.values().map(|used| used.ranges.len()).sum();
        if self.volume.merged.is_some() {
            2 * wanted
        } else {
            wanted
        }
    }

    /// Joins the ranges that are at most `gap` apart, where the bytes between are here.
    fn close_gaps(&mut self, gap: u64) {
        for (&place, used) in &mut self.wanted {
            let part = &self.parts.0[place];
            used.ranges.dedup_by(|next, kept| {
                let joins =
                    next.start - kept.end <= gap && part.locate(&(kept.start..next.end)).is_some();
                if joins {
                    kept.end = next.end;
                }
                joins
            });
        }
    }

    /// Where the wanted `ranges` of a part lie in this volume.
    fn own_ranges(&self, place: usize, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
        let locate = |range: &Range<u64>| {
            let start = self.parts.0[place]
                .locate(range)
                .expect("only what it holds is wanted of it");
            start..start + (range.end - range.start)
        };
        ranges.iter().map(locate).collect()
    }
}

impl Blueprint {
    /// The sources follow each other, and each keeps its order.
    pub fn draw(sources: &mut [Source]) -> Blueprint {
        let largest = sources
            .iter()
            .map(|source| source.volume.whole().bytes)
            .max();
        let mut gap = 64;
        while sources.iter().map(Source::extents).sum::<usize>() > MOST_EXTENTS
            && Some(gap) < largest
        {
            sources.iter_mut().for_each(|source| source.close_gaps(gap));
            gap += gap / 4;
        }

        let mut blueprint = Blueprint::default();
        for source in sources {
            blueprint.append(source);
        }
        blueprint
    }

    fn append(&mut self, source: &Source) {
        let mut kept = Vec::new();
        for (&place, used) in &source.wanted {
            kept.extend(source.own_ranges(place, &used.ranges));
        }
        unite(&mut kept);

        let mut spans = Vec::new();
        for from in kept {
            let at = self.bytes;
            self.bytes += from.end - from.start;
            spans.push(Span { from, at });
        }

        // A put that is under way may name the source itself, though no version does yet.
        let own_name = source.volume.origin();
        let own_extent = |span: &Span| Extent {
            start: span.from.start,
            length: span.from.end - span.from.start,
            at: span.at,
        };
        let is_named = |&place: &usize| source.parts.0[place].name == own_name;
        if !source.wanted.is_empty() {
            let is_unhashed = source
                .wanted
                .iter()
                .any(|(place, used)| is_named(place) && used.is_unhashed);
            let part = Part {
                name: own_name,
                extents: spans.iter().map(own_extent).collect(),
                hashes: Vec::new(),
            };
            self.parts.push(NewPart {
                part,
                is_unhashed: is_unhashed && source.volume.merged.is_none(),
            });
        }

        for (&place, used) in source.wanted.iter().filter(|(place, _)| !is_named(place)) {
            let extent = |(range, own): (&Range<u64>, Range<u64>)| {
                let span = &spans[spans.partition_point(|span| span.from.end <= own.start)];
                Extent {
                    start: range.start,
                    length: range.end - range.start,
                    at: span.at + (own.start - span.from.start),
                }
            };
            let ranges = used
                .ranges
                .iter()
                .zip(source.own_ranges(place, &used.ranges));

            let part = Part {
                name: source.parts.0[place].name,
                extents: ranges.map(extent).collect(),
                hashes: Vec::new(),
            };
            self.parts.push(NewPart {
                part,
                is_unhashed: used.is_unhashed,
            });
        }
        self.spans.push(spans);
    }

    /// Makes room at the end for the outline of a version, and says where that begins.
    pub fn add_outline(&mut self, version: Id, length: u64) -> u64 {
        let at = self.bytes;
        self.bytes += length;

        let extents = vec![Extent {
            start: 0,
            length,
            at,
        }];
        let part = Part {
            name: version,
            extents,
            hashes: Vec::new(),
        };
        self.parts.push(NewPart {
            part,
            is_unhashed: true,
        });
        at
    }
}

#[cfg(test)]
mod tests {
    use por::{Geometry, Seed, Stream};

    use super::*;
    use crate::fixtures::volume;

    fn source(number: u8, bytes: usize, map: Map) -> Source {
        let geometry = Geometry::new(bytes as u64);
        Source::new(
            Volume {
                geometry,
                ..volume(number, 1)
            },
            map,
        )
    }

    fn using(range: &Range<u64>) -> Use {
        Use {
            ranges: vec![range.clone()],
            ..Use::default()
        }
    }

    fn map_of(blueprint: Blueprint) -> Map {
        let mut parts = Vec::from_iter(blueprint.parts.into_iter().map(|new| new.part));
        parts.sort_by_key(|part| part.name);
        Map(parts)
    }

    /// Each round drops some pieces, adds some that name the last merge, and merges that with a new
    /// volume. A "byte" here is a number that no other is.
    #[test]
    fn every_piece_is_found_again_after_any_number_of_merges() {
        let mut random = Stream::new(&Seed([7; 32]));
        let mut pieces: Vec<(Id, Range<u64>, Vec<u32>)> = Vec::new();
        let mut data: Vec<u32> = Vec::new();
        let mut map = Map::default();

        for round in 0..60u8 {
            let fresh = Vec::from_iter((0..500).map(|at| u32::from(round) * 1000 + at));
            let inputs = [data, fresh];
            let mut sources = [
                source(2 * round, inputs[0].len(), map),
                source(2 * round + 1, inputs[1].len(), Map::default()),
            ];

            pieces.retain(|_| random.below(8) > 0);
            for (source, input) in sources
                .iter()
                .zip(&inputs)
                .filter(|(_, input)| input.len() > 50)
            {
                for _ in 0..5 {
                    let start = random.below(input.len() as u64 - 50);
                    let end = start + 1 + random.below(50);
                    pieces.push((
                        source.volume.id,
                        start..end,
                        input[start as usize..end as usize].to_vec(),
                    ));
                }
            }
            for (name, range, _) in &pieces {
                assert!(
                    sources
                        .iter_mut()
                        .any(|source| source.supply(*name, &using(range)))
                );
            }

            let blueprint = Blueprint::draw(&mut sources);
            data = Vec::new();
            for (spans, input) in blueprint.spans.iter().zip(&inputs) {
                for span in spans {
                    assert_eq!(span.at, data.len() as u64);
                    data.extend(&input[span.from.start as usize..span.from.end as usize]);
                }
            }
            map = map_of(blueprint);

            let live =
                std::collections::HashSet::<&u32>::from_iter(pieces.iter().flat_map(|one| &one.2));
            assert_eq!(
                data.len(),
                live.len(),
                "round {round} kept dead bytes, or some twice"
            );
            assert!(map.is_sound(data.len() as u64));
            for (name, range, bytes) in &pieces {
                let at = map.locate(*name, range).unwrap() as usize;
                assert_eq!(&data[at..at + bytes.len()], bytes, "round {round}");
            }
        }
    }

    #[test]
    fn too_many_gaps_are_closed_shortest_first() {
        let mut used = Use::default();
        let mut end = 0;
        for number in 0..50_000 {
            let start = end + if number % 2 == 0 { 10 } else { 10_000 };
            end = start + 100;
            used.add(start..end);
        }
        let mut sources = [source(1, end as usize, Map::default())];
        assert!(sources[0].supply(Id([1; 16]), &used));

        let blueprint = Blueprint::draw(&mut sources);

        assert_eq!(blueprint.bytes, 50_000 * 100 + 24_999 * 10);
        assert!(map_of(blueprint).0[0].holds(&used));
    }
}
