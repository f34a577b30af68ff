//! A confidence sequence for ε: intervals that all hold at once, however often they are read.

use serde::{Deserialize, Serialize};
use statrs::function::beta::ln_beta;

/// The chance that some interval of an epoch misses ε.
const MISS: f64 = 0.05;

/// Challenges in an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub challenges: u64,
    pub failures: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub estimate: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Counts {
    pub fn add_pass(&mut self) {
        self.challenges += 1;
    }

    pub fn add_failure(&mut self) {
        self.challenges += 1;
        self.failures += 1;
    }

    /// The rates whose likelihood is more than 5% of that under a Beta(½, ½) mixture. Against
    /// the true rate the ratio is a martingale, so by Ville's inequality it ever leaves with
    /// probability at most 5%. `None` without evidence.
    #[must_use]
    pub fn interval(&self) -> Option<Interval> {
        if self.challenges == 0 {
            return None;
        }

        let failed = self.failures.min(self.challenges) as f64;
        let passed = self.challenges as f64 - failed;
        let estimate = failed / self.challenges as f64;

        let floor = ln_beta(failed + 0.5, passed + 0.5) - ln_beta(0.5, 0.5) + MISS.ln();
        let is_likely = |rate: f64| failed * rate.ln() + passed * (-rate).ln_1p() > floor;

        Some(Interval {
            estimate,
            lower: edge(estimate, 0.0, is_likely),
            upper: edge(estimate, 1.0, is_likely),
        })
    }
}

/// Bisects to where the likely rates end, and errs on the outside.
fn edge(mut inside: f64, mut outside: f64, is_likely: impl Fn(f64) -> bool) -> f64 {
    while (outside - inside).abs() > 1e-9 {
        let rate = (inside + outside) / 2.0;
        if is_likely(rate) {
            inside = rate;
        } else {
            outside = rate;
        }
    }
    outside
}
