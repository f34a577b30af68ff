//! How much damage a code tolerates, and the limits on ε that follow.

use statrs::function::beta::beta_reg;

use crate::geometry::{DATA_ROWS, Geometry};

/// The chance of losing a volume that "tolerated" allows.
const LOSS: f64 = 1e-9;

/// The largest `x` in `low..high` at which `holds`, given that it holds up to a point only.
pub(crate) fn largest(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..60 {
        let middle = (low + high) / 2.0;
        if holds(middle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}

/// `P[Binomial(trials, rate) ≥ least]`.
pub(crate) fn binomial_tail(trials: u64, rate: f64, least: u64) -> f64 {
    if least == 0 {
        return 1.0;
    }
    if least > trials {
        return 0.0;
    }

    let rate = rate.clamp(0.0, 1.0);
    beta_reg(least as f64, (trials - least + 1) as f64, rate)
}

/// Whether the decoder knows which blocks are damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    /// Tags tell, so a stripe mends as many blocks as it has parity.
    Located,
    /// A stripe mends half as many.
    Unlocated,
}

/// The share of a replica's blocks that an adversary may damage.
pub fn tolerated_damage(geometry: Geometry, damage: Damage) -> f64 {
    let mended = match damage {
        Damage::Located => u64::from(geometry.parity),
        Damage::Unlocated => u64::from(geometry.parity / 2),
    };

    largest(0.0, 0.5, |share| {
        let stripe_loss = binomial_tail(geometry.rows() as u64, share, mended + 1);
        geometry.stripes() as f64 * stripe_loss <= LOSS
    })
}

/// The same as a number of blocks.
pub fn tolerated_blocks(geometry: Geometry, damage: Damage) -> u64 {
    (tolerated_damage(geometry, damage) * geometry.blocks() as f64) as u64
}

/// One kind of challenge, by the number of blocks that its answer depends on.
#[derive(Clone, Copy)]
pub(crate) struct WeightClass {
    /// Its share of all challenges.
    pub(crate) share: f64,
    pub(crate) blocks: usize,
}

impl WeightClass {
    /// The class that all challenges are in.
    pub(crate) fn only(blocks: usize) -> WeightClass {
        WeightClass { share: 1.0, blocks }
    }
}

/// The chance that `weight` random blocks include none of a damaged `share`.
pub(crate) fn miss_rate(share: f64, weight: usize) -> f64 {
    (1.0 - share).powi(weight as i32)
}

/// Half the relative distance of a response code, below which PSU's nearest-neighbour extractor
/// cannot fail (Theorems 2.1, 2.4, 2.6, 2.9 and 3.6). `miss` is the chance that a challenge names
/// none of the blocks in which two codewords differ, and `shown` the chance that a difference in
/// those that it names shows in the verdict.
pub fn psu_limit(miss: f64, shown: f64) -> f64 {
    shown * (1.0 - miss) / 2.0
}

/// The limit for unchecked answers on `weight` blocks. In PSU's theorem the outer code counts as
/// one whose distance is twice the errors that it corrects. The shipped extractor votes, and
/// believes a value that has ¾ of the votes, so a node gets away with no more than that.
pub(crate) fn voted_limit(geometry: Geometry, weight: usize, shown: f64) -> f64 {
    let errors = tolerated_damage(geometry, Damage::Unlocated);

    let by_theorem = psu_limit(miss_rate(2.0 * errors, weight), shown);
    let by_vote = 0.75 * shown * (1.0 - miss_rate(errors, weight));
    by_theorem.min(by_vote)
}

/// An inner code as BJO's Theorem 2 sees it.
#[derive(Clone, Copy, Debug)]
pub struct InnerParameters {
    pub length: u32,
    pub dimension: u32,
    pub distance: u32,
}

/// What BJO's Theorem 2 gives.
#[derive(Clone, Copy, Debug)]
pub struct Theorem2 {
    /// ε′, the share of blocks that may come out of the vote wrong.
    pub block_error_rate: f64,
    pub epsilon_limit: f64,
}

/// BJO's Theorem 2 with α = 10 covers, δ = ¼ and a failure probability of 1e-6. As in the paper,
/// the outer distance is taken to be `parity`, one less than it is.
pub fn theorem2(inner: InnerParameters, parity: u8, stripes: u64) -> Theorem2 {
    let distance = f64::from(parity);
    let length = DATA_ROWS as f64 + f64::from(parity);
    let uncovered = (-10.0f64).exp();

    let ln_failure = |rate: f64| {
        let load = 4.0 * length * rate + length * uncovered;
        (stripes as f64).ln() + (distance - load) / 2.0 - distance / 2.0 * (distance / load).ln()
    };
    let ceiling = distance / (4.0 * length) - uncovered / 4.0;
    let block_error_rate = largest(0.0, ceiling, |rate| ln_failure(rate) <= 1e-6f64.ln());

    let half_distance = f64::from(inner.distance) / (2.0 * f64::from(inner.length));
    let spoiled_sets = 0.75 * (1.0 - miss_rate(block_error_rate, inner.dimension as usize));
    Theorem2 {
        block_error_rate,
        epsilon_limit: spoiled_sets * half_distance,
    }
}
