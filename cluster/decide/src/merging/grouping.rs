//! Chooses which of some volumes that are kept alike become one.

use common::FileCount;
use proto::Id;

use super::usage::Live;
use crate::volume::GRAIN;

/// A merge goes up to the largest volume that is at most this share of all below it. Over a year of
/// equal nights each byte is then sent about three more times.
const TIER: u64 = 2;

/// Below this a volume is mostly padding and parity, and joins any rewrite.
const TINY: u64 = 1 << 20;

/// What a volume adds to its bytes, about: its padding, and one stripe of parity.
const OVERHEAD: u64 = GRAIN + (128 << 10);

/// So many tiny volumes may always stay.
const FEW_TINY: usize = 4;

/// So many earlier volumes fit in a manifest, with the records of their versions.
const MOST_NAMES: usize = 3000;

/// Parity can rebuild a file that is lost from a mirror if its volume is so many times as large.
const DEPTH_OF_PARITY: u64 = 16;

/// To reach that, a volume may take in one of up to so many times its size, or of [`CHEAP`] bytes.
/// The new parity is then at most five times the bytes that gain by it.
const MOST_GROWTH: u64 = 35;
const CHEAP: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    TooMany,
    MostlyDead,
    /// Parity could not rebuild the largest file of a mirror.
    TooThin,
    /// An earlier merge has left the same bytes twice.
    Unfinished,
}

/// One volume, as far as it matters here.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub(super) id: Id,
    pub(super) length: u64,
    pub(super) live: Live,
    pub(super) names: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// The most in a merged volume.
    pub(super) bytes: u64,
    /// The same for the list of its files, if it is a mirror.
    pub(super) files: Option<FileCount>,
    /// So many may stay that could be merged further.
    pub(super) allowance: usize,
    /// Whether dropping dead bytes frees any room.
    pub(super) compacts: bool,
    /// Whether the user has removed versions, and so expects to get room back.
    pub(super) has_removals: bool,
}

pub(super) struct Group {
    pub(super) items: Vec<Item>,
    pub(super) cause: Cause,
}

/// Several volumes together.
#[derive(Clone, Copy, Default)]
struct Sum {
    volumes: usize,
    bytes: u64,
    names: usize,
    files: FileCount,
}

impl Item {
    fn weight(&self) -> u64 {
        self.live.bytes.max(GRAIN)
    }

    fn is_tiny(&self) -> bool {
        self.live.bytes < TINY
    }

    /// Under three quarters live, and by enough to show past the padding.
    fn is_mostly_dead(&self) -> bool {
        let dead = self.length.saturating_sub(self.live.bytes);
        4 * dead > self.length && dead >= GRAIN
    }
}

impl Sum {
    fn of(items: &[Item]) -> Sum {
        items.iter().fold(Sum::default(), Sum::with)
    }

    fn with(mut self, item: &Item) -> Sum {
        self.volumes += 1;
        self.bytes += item.live.bytes;
        self.names += item.names;
        self.files.add(item.live.files);
        self
    }

    fn is_thin(&self) -> bool {
        self.bytes < DEPTH_OF_PARITY * self.files.largest
    }
}

impl Rules {
    fn admit(&self, sum: Sum) -> bool {
        let can_be_listed = |most: FileCount| {
            sum.files.files <= most.files && sum.files.name_bytes <= most.name_bytes
        };
        let fits_a_manifest = sum.names <= MOST_NAMES || sum.volumes == 1;
        sum.bytes <= self.bytes && fits_a_manifest && self.files.is_none_or(can_be_listed)
    }

    /// Those that fit in one volume, taken in order.
    fn fill(&self, items: impl IntoIterator<Item = Item>) -> Vec<Item> {
        let mut sum = Sum::default();
        let mut fitting = Vec::new();
        for item in items {
            if self.admit(sum.with(&item)) {
                sum = sum.with(&item);
                fitting.push(item);
            }
        }
        fitting
    }

    /// The next merge, if one is due.
    pub(super) fn choose(&self, items: &[Item]) -> Option<Group> {
        let mut items = items.to_vec();
        items.sort_by_key(|item| (item.live.bytes, item.id));

        let because = |cause: Cause| move |items: Vec<Item>| Group { items, cause };
        self.mostly_dead(&items)
            .map(because(Cause::MostlyDead))
            .or_else(|| self.too_many(&items).map(because(Cause::TooMany)))
            .or_else(|| self.too_thin(&items).map(because(Cause::TooThin)))
    }

    fn mostly_dead(&self, items: &[Item]) -> Option<Vec<Item>> {
        if !self.compacts {
            return None;
        }

        let (dead, mut tiny): (Vec<Item>, Vec<Item>) =
            items.iter().partition(|item| item.is_mostly_dead());
        tiny.retain(Item::is_tiny);
        let overhead = OVERHEAD * tiny.len() as u64;
        let is_crowded =
            self.has_removals && tiny.len() > FEW_TINY && 8 * overhead > Sum::of(items).bytes;

        let group = self.fill(dead.into_iter().chain(tiny));
        let gains = group.iter().any(Item::is_mostly_dead) || is_crowded && group.len() > 1;
        gains.then_some(group)
    }

    /// A volume that could not be merged with its like stays. One for each full volume of data is free, and
    /// any other takes from the allowance.
    pub(super) fn too_many(&self, items: &[Item]) -> Option<Vec<Item>> {
        let mut small = items.to_vec();
        small.retain(|&item| self.admit(Sum::of(&[item, item])));

        let full = (Sum::of(items).bytes / self.bytes.max(1)) as usize;
        let surplus = (items.len() - small.len()).saturating_sub(full);
        let allowance = self
            .allowance
            .saturating_sub(surplus)
            .max(self.allowance.div_ceil(2));
        if small.len() <= allowance {
            return None;
        }

        let mut count = small.len() + 1 - allowance;
        let mut below = 0;
        for (place, item) in small.iter().enumerate() {
            if TIER * item.weight() <= below {
                count = count.max(place + 1);
            }
            below += item.weight();
        }

        let group = self.fill(small.into_iter().take(count));
        (group.len() > 1).then_some(group)
    }

    /// If the thin volumes cannot all be helped, those with the smaller files are.
    fn too_thin(&self, items: &[Item]) -> Option<Vec<Item>> {
        self.files?;
        let (mut thin, deep): (Vec<Item>, Vec<Item>) =
            items.iter().partition(|&&item| Sum::of(&[item]).is_thin());
        thin.sort_by_key(|item| item.live.files.largest);

        (1..=thin.len())
            .rev()
            .find_map(|count| self.deepen(&thin[..count], &deep))
    }

    /// Adds the smallest of the `deep` volumes to the `thin` ones, until they are deep together.
    fn deepen(&self, thin: &[Item], deep: &[Item]) -> Option<Vec<Item>> {
        let mut group = self.fill(thin.iter().copied());
        let affordable = CHEAP.max(MOST_GROWTH * Sum::of(&group).bytes);

        for item in deep.iter().filter(|item| item.live.bytes <= affordable) {
            let sum = Sum::of(&group);
            if sum.is_thin() && self.admit(sum.with(item)) {
                group.push(*item);
            }
        }
        (group.len() > 1 && !Sum::of(&group).is_thin()).then_some(group)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use por::{Seed, Stream};

    use super::*;

    const MIB: u64 = 1 << 20;

    const RULES: Rules = Rules {
        bytes: 64 << 30,
        files: None,
        allowance: 10,
        compacts: true,
        has_removals: false,
    };

    fn item(length: u64, live: u64, largest: u64) -> Item {
        let files = FileCount {
            files: 1,
            name_bytes: 1,
            largest,
        };
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let id = Id(u128::from(SERIAL.fetch_add(1, Relaxed)).to_le_bytes());
        Item {
            id,
            length,
            live: Live { bytes: live, files },
            names: 1,
        }
    }

    /// Does all that is due, and gives the bytes that this took.
    fn settle(rules: Rules, items: &mut Vec<Item>) -> u64 {
        let mut sent = 0;
        while let Some(group) = rules.choose(items) {
            items.retain(|item| group.items.iter().all(|gone| gone.id != item.id));
            let sum = Sum::of(&group.items);
            let live = Live {
                bytes: sum.bytes,
                files: sum.files,
            };
            items.push(Item {
                live,
                names: sum.names + 1,
                ..item(sum.bytes, 0, 0)
            });
            sent += sum.bytes;
        }
        sent
    }

    #[test]
    fn a_thousand_nights_leave_few_volumes_and_a_year_sends_each_byte_under_five_more_times() {
        for (least, spread) in [
            (MIB, 1),
            (20 * MIB, 1),
            (MIB, 100 * MIB),
            (GRAIN, 1),
            (200 * MIB, 1),
        ] {
            let mut random = Stream::new(&Seed([3; 32]));
            let mut items = Vec::new();
            let mut stored = 0;
            let mut sent = 0;

            for night in 1..=1000 {
                for bytes in [least + random.below(spread), GRAIN] {
                    items.push(item(bytes, bytes, 0));
                    stored += bytes;
                }
                sent += settle(RULES, &mut items);

                let allowed = 12 + stored / RULES.bytes;
                assert!(
                    items.len() as u64 <= allowed,
                    "{} volumes on night {night}",
                    items.len()
                );
                assert!(night != 365 || sent <= 5 * stored, "{sent} for {stored}");
            }
        }
    }

    #[test]
    fn a_volume_is_rewritten_below_three_quarters_live_unless_that_frees_nothing() {
        let chosen = |rules: Rules, live| {
            rules
                .choose(&[item(100 * MIB, live, 0)])
                .map(|group| group.cause)
        };

        assert_eq!(chosen(RULES, 75 * MIB), None);
        assert_eq!(chosen(RULES, 75 * MIB - 1), Some(Cause::MostlyDead));
        assert_eq!(
            chosen(
                Rules {
                    compacts: false,
                    ..RULES
                },
                MIB
            ),
            None
        );
        assert_eq!(
            chosen(
                Rules {
                    bytes: MIB,
                    ..RULES
                },
                2 * MIB
            ),
            None
        );
    }

    #[test]
    fn mirrors_merge_until_parity_can_rebuild_their_largest_file() {
        let files = Some(FileCount {
            files: 4000,
            name_bytes: 800_000,
            largest: 0,
        });
        let rules = Rules {
            files,
            compacts: false,
            ..RULES
        };
        let after = |sizes: &[u64]| {
            let mut items = Vec::from_iter(
                sizes
                    .iter()
                    .map(|size| item(size * MIB, size * MIB, 16 * MIB)),
            );
            settle(rules, &mut items);
            Vec::from_iter(items.iter().map(|item| item.length / MIB))
        };

        assert_eq!(after(&[300, 900, 32]), [900, 332]);
        assert_eq!(after(&[9000, 128, 128]), [9000, 256]);
        assert_eq!(after(&[32, 32]), [32, 32], "nothing would be gained");
        assert_eq!(after(&[9000, 32]), [9000, 32], "it would cost too much");
    }
}
