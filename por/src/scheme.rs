//! The schemes. Each is an inner code and a check, over the one outer code.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::bounds::{Damage, miss_rate, tolerated_damage};
use crate::challenge::FEW;
use crate::check::{Blind, Check, Precomputed, Signer, Tags};
use crate::combine::{BINARY_TAG_BYTES, PRIME_TAG_BYTES};
use crate::geometry::Geometry;
use crate::inner::{Blocks, Combination, Fountain, Inner, Linear, Symbol};
use crate::keys::Key;
use crate::product::Product;
use crate::resealing::Resealing;
use crate::sentinels;
use crate::shape::Shape;

/// Terms that precomputing may hold in memory, at 8 bytes each.
const TERMS: f64 = 6e6;
/// A budget of precomputed answers lasts at least this many rounds.
const ROUNDS: u32 = 8;
/// A precomputer numbers its challenges in 24 bits.
const MAX_BUDGET: u32 = (1 << 24) - 1;

/// How a replica is challenged and how its answers are checked. It is stored by its name.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Scheme(&'static Recipe);

struct Recipe {
    name: &'static str,
    inner: fn() -> Box<dyn Inner>,
    check: CheckKind,
    largest_volume: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum CheckKind {
    Tags,
    RandomTags,
    PublicTags,
    Precomputed,
    Sentinels,
}

const fn recipe(name: &'static str, inner: fn() -> Box<dyn Inner>, check: CheckKind) -> Recipe {
    Recipe {
        name,
        inner,
        check,
        largest_volume: Geometry::MAX_BYTES,
    }
}

fn table(code: u8) -> Box<dyn Inner> {
    Box::new(Symbol {
        code,
        product: Product::from_table(code).expect("recipes name codes of Table 1"),
    })
}

static RECIPES: [Recipe; 14] = [
    recipe(
        "sw",
        || Box::new(Combination::Computational),
        CheckKind::Tags,
    ),
    recipe("bjo", || table(2), CheckKind::Precomputed),
    recipe("bjo-1", || table(1), CheckKind::Precomputed),
    recipe("bjo-3", || table(3), CheckKind::Precomputed),
    recipe("bjo-4", || table(4), CheckKind::Precomputed),
    recipe("bjo-5", || table(5), CheckKind::Precomputed),
    recipe(
        "sw-public",
        || Box::new(Combination::Computational),
        CheckKind::PublicTags,
    ),
    // Peeling holds the graph of its equations in memory.
    Recipe {
        largest_volume: 2 << 30,
        ..recipe("fountain", || Box::new(Fountain), CheckKind::Tags)
    },
    recipe(
        "sentinel",
        || Box::new(Blocks { count: 1 }),
        CheckKind::Sentinels,
    ),
    recipe(
        "basic",
        || Box::new(Blocks { count: 1 }),
        CheckKind::Precomputed,
    ),
    recipe(
        "multiblock",
        || Box::new(Blocks { count: FEW }),
        CheckKind::Precomputed,
    ),
    recipe(
        "linear",
        || Box::new(Linear::Sparse),
        CheckKind::Precomputed,
    ),
    // Every answer reads the whole replica, so extraction grows with the square of its size.
    Recipe {
        largest_volume: 4 << 20,
        ..recipe(
            "linear-1",
            || Box::new(Linear::Dense),
            CheckKind::Precomputed,
        )
    },
    // The pads are read from the catalog for every visit.
    Recipe {
        largest_volume: 2 << 30,
        ..recipe(
            "sw-unconditional",
            || Box::new(Combination::Unconditional),
            CheckKind::RandomTags,
        )
    },
];

impl Scheme {
    pub const SW: Scheme = Scheme(&RECIPES[0]);
    pub const BJO: Scheme = Scheme(&RECIPES[1]);

    pub fn all() -> impl Iterator<Item = Scheme> {
        RECIPES.iter().map(Scheme)
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// `bjo` with the inner code that has this number in BJO's Table 1. `None` under other schemes.
    pub fn with_inner(self, code: u8) -> Option<Scheme> {
        self.inner().table_code()?;
        Scheme::all().find(|scheme| scheme.inner().table_code() == Some(code))
    }

    /// Whether the owner must keep more than a key.
    pub fn keeps_secrets(self) -> bool {
        self.0.check == CheckKind::RandomTags
    }

    /// The most bytes that one volume may have.
    pub fn largest_volume(self) -> u64 {
        self.0.largest_volume
    }

    /// The ε of a node that has lost this share of its blocks.
    pub fn failure_rate(self, geometry: Geometry, damage: f64) -> f64 {
        self.inner()
            .weights(self.shape(geometry))
            .into_iter()
            .map(|class| class.share * (1.0 - miss_rate(damage, class.blocks)))
            .sum()
    }

    /// Whether damage to a replica can be located.
    pub fn damage(self) -> Damage {
        if self.is_tagged() {
            Damage::Located
        } else {
            Damage::Unlocated
        }
    }

    /// The share of blocks that may be damaged.
    pub fn tolerated_damage(self, geometry: Geometry) -> f64 {
        tolerated_damage(geometry, self.damage())
    }

    /// The largest ε at which extraction is guaranteed. Whatever a paper claims, it never exceeds
    /// the ε of a node that has lost just the tolerated damage.
    pub fn limit(self, geometry: Geometry) -> f64 {
        let claimed = self.inner().limit(geometry);
        let at_tolerated_damage = self.failure_rate(geometry, self.tolerated_damage(geometry));
        claimed.min(at_tolerated_damage)
    }

    /// The blocks that a node reads for a challenge, on average.
    pub fn mean_weight(self, geometry: Geometry) -> f64 {
        let classes = self.inner().weights(self.shape(geometry));

        let total_share: f64 = classes.iter().map(|class| class.share).sum();
        let total_blocks: f64 = classes
            .iter()
            .map(|class| class.share * class.blocks as f64)
            .sum();
        total_blocks / total_share
    }

    /// Whether each block can be checked by itself, so that damage can be located.
    pub fn is_tagged(self) -> bool {
        !self.is_precomputed()
    }

    /// Whether anyone can check answers. Its tags are slow to make and to check.
    pub fn is_public(self) -> bool {
        self.0.check == CheckKind::PublicTags
    }

    /// Whether audits spend answers that were computed in advance.
    pub fn is_precomputed(self) -> bool {
        matches!(self.0.check, CheckKind::Precomputed | CheckKind::Sentinels)
    }

    /// Whether more answers can be computed for the same replica. Spent sentinels mean a new one.
    pub fn is_refillable(self) -> bool {
        self.0.check == CheckKind::Precomputed
    }

    /// The answers to precompute, if `wanted` are asked for and a round takes `round`.
    pub fn budget(self, geometry: Geometry, wanted: u32, round: u32) -> u32 {
        match self.0.check {
            CheckKind::Sentinels => sentinels::COUNT,
            CheckKind::Precomputed => {
                let affordable = (TERMS / self.mean_weight(geometry)) as u32;
                let least = ROUNDS.saturating_mul(round);
                wanted.min(affordable).max(least).min(MAX_BUDGET)
            }
            _ => 0,
        }
    }

    /// The truly random bytes that the owner must keep for each replica.
    pub fn secret_bytes(self, geometry: Geometry) -> usize {
        self.secret_bytes_before(self.shape(geometry).blocks())
    }

    /// How many of them serve the blocks before this one. The rest are pads of later blocks alone.
    pub fn secret_bytes_before(self, block: u64) -> usize {
        if self.keeps_secrets() {
            Tags::secret_bytes(block)
        } else {
            0
        }
    }

    pub fn shape(self, geometry: Geometry) -> Shape {
        let data_blocks = geometry.data_blocks() as u32;
        let parity_blocks = geometry.parity_blocks() as u32;

        match self.0.check {
            CheckKind::Tags | CheckKind::RandomTags => Shape {
                data_blocks,
                parity_blocks,
                tag_bytes: BINARY_TAG_BYTES,
            },
            CheckKind::PublicTags => Shape {
                data_blocks,
                parity_blocks,
                tag_bytes: PRIME_TAG_BYTES,
            },
            CheckKind::Precomputed => Shape {
                data_blocks,
                parity_blocks,
                tag_bytes: 0,
            },
            CheckKind::Sentinels => Shape {
                data_blocks: data_blocks + parity_blocks + sentinels::COUNT,
                parity_blocks: 0,
                tag_bytes: 0,
            },
        }
    }

    pub fn has_sentinels(self) -> bool {
        self.0.check == CheckKind::Sentinels
    }

    pub(crate) fn inner(self) -> Box<dyn Inner> {
        (self.0.inner)()
    }

    pub(crate) fn check(
        self,
        key: &Key,
        resealings: &[Resealing],
        shape: Shape,
        secret: Vec<u8>,
    ) -> Box<dyn Check> {
        match self.0.check {
            CheckKind::Tags => Box::new(Tags::derived(key, resealings, shape)),
            CheckKind::RandomTags => match Tags::random(secret, shape) {
                Some(tags) => Box::new(tags),
                None => Box::new(Blind),
            },
            CheckKind::PublicTags => Box::new(Signer::new(key, resealings, shape)),
            CheckKind::Precomputed | CheckKind::Sentinels => Box::new(Precomputed::new(key)),
        }
    }
}

impl PartialEq for Scheme {
    fn eq(&self, other: &Scheme) -> bool {
        self.name() == other.name()
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Scheme {
    type Err = String;

    fn from_str(name: &str) -> Result<Scheme, String> {
        let has_name = |scheme: &Scheme| scheme.name().eq_ignore_ascii_case(name.trim());
        if let Some(scheme) = Scheme::all().find(has_name) {
            return Ok(scheme);
        }

        let names = Vec::from_iter(Scheme::all().map(Scheme::name)).join(", ");
        Err(format!("there is no scheme {name:?}; choose from {names}"))
    }
}

impl From<Scheme> for String {
    fn from(scheme: Scheme) -> String {
        scheme.name().to_owned()
    }
}

impl TryFrom<String> for Scheme {
    type Error = String;

    fn try_from(name: String) -> Result<Scheme, String> {
        name.parse()
    }
}
