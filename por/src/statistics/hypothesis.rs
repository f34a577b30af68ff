//! The tests of fixed length in PSU 5, and the file lengths of its Table 1. They serve planning;
//! audits use the sequential test.

use statrs::function::factorial::ln_binomial;

use crate::bounds::{binomial_tail, largest};

/// `passed` right answers to `challenges`. With a `population`, they were drawn without
/// replacement from that many possible challenges.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub challenges: u64,
    pub passed: u64,
    pub population: Option<u64>,
}

impl Sample {
    /// The chance of doing at least this well, for a node that passes just the share `threshold`.
    pub fn p_value(&self, threshold: f64) -> f64 {
        let Some(all) = self.population else {
            return binomial_tail(self.challenges, threshold, self.passed);
        };

        let good = ((threshold * all as f64 + 1e-9) as u64).min(all);
        let ln_samples = ln_binomial(all, self.challenges);
        let chance = |right: u64| {
            let wrong = self.challenges - right;
            let ln_ways = ln_binomial(good, right) + ln_binomial(all - good, wrong);
            (ln_ways - ln_samples).exp()
        };

        let tail: f64 = (self.passed..=self.challenges).map(chance).sum();
        tail.min(1.0)
    }

    /// The largest share of passes that the sample rejects at the 5% level (PSU 5.2).
    pub fn lower_95(&self) -> f64 {
        let bound = largest(0.0, 1.0, |share| self.p_value(share) < 0.05);
        let Some(all) = self.population else {
            return bound;
        };

        let good = ((bound * all as f64).round() - 1.0).max(0.0);
        good / all as f64
    }
}

/// The chance that `weight` different blocks of `length` miss `distance` given ones.
pub fn miss_chance(length: u64, distance: u64, weight: u64) -> f64 {
    // The formula is symmetric in the two, so the shorter product will do.
    let draws = weight.min(distance);
    let targets = weight.max(distance) as f64;

    let ln_miss = |drawn: u64| {
        let hit = (targets / length.saturating_sub(drawn) as f64).min(1.0);
        (-hit).ln_1p()
    };
    (0..draws).map(ln_miss).sum::<f64>().exp()
}

/// The longest code of this `distance` from which a node that passes the share `success` of the
/// challenges of this `weight` can be extracted: by Theorem 2.4, and as Theorem 4.1 estimates it.
pub fn longest_code(weight: u64, distance: u64, success: f64) -> (u64, u64) {
    let allowed_miss = 2.0 * success - 1.0;
    let estimate = weight as f64 * distance as f64 / -allowed_miss.ln();

    let ceiling = estimate + (weight + distance) as f64 + 2.0;
    let exact = largest(0.0, ceiling, |length| {
        miss_chance(length as u64, distance, weight) < allowed_miss
    });

    (exact as u64, estimate as u64)
}
