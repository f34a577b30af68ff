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
        let (good, whole) = (
            ((threshold * all as f64 + 1e-9) as u64).min(all),
            ln_binomial(all, self.challenges),
        );
        let chance = |right: u64| {
            (ln_binomial(good, right) + ln_binomial(all - good, self.challenges - right) - whole)
                .exp()
        };
        (self.passed..=self.challenges)
            .map(chance)
            .sum::<f64>()
            .min(1.0)
    }

    /// The largest share of passes that the sample rejects at the 5% level (PSU 5.2).
    pub fn lower_95(&self) -> f64 {
        let bound = largest(0.0, 1.0, |share| self.p_value(share) < 0.05);
        self.population.map_or(bound, |all| {
            ((bound * all as f64).round() - 1.0).max(0.0) / all as f64
        })
    }
}

/// The chance that `weight` different blocks of `length` miss `distance` given ones.
pub fn miss_chance(length: u64, distance: u64, weight: u64) -> f64 {
    // The formula is symmetric in the two, so the shorter product will do.
    let (terms, other) = (weight.min(distance), weight.max(distance) as f64);
    (0..terms)
        .map(|taken| (-(other / length.saturating_sub(taken) as f64).min(1.0)).ln_1p())
        .sum::<f64>()
        .exp()
}

/// The longest code of this `distance` from which a node that passes the share `success` of the
/// challenges of this `weight` can be extracted: by Theorem 2.4, and as Theorem 4.1 estimates it.
pub fn longest_code(weight: u64, distance: u64, success: f64) -> (u64, u64) {
    let estimate = weight as f64 * distance as f64 / -(2.0 * success - 1.0).ln();
    let holds = |length: f64| miss_chance(length as u64, distance, weight) < 2.0 * success - 1.0;
    (
        largest(0.0, estimate + (weight + distance) as f64 + 2.0, holds) as u64,
        estimate as u64,
    )
}
