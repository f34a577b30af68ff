//! The time, and the settings that decisions go by.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use por::{Geometry, Scheme, Wald};
use snapshot::Time;

use crate::merging::Terms;

/// Two clocks. The wall clock may jump, so it can only make a certificate lapse. Whatever moves
/// data goes by the time in which audits were really running.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub wall: Time,
    pub watched: Duration,
}

/// What the owner has set for all replicas.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// The time over which a round is spread.
    pub period: Duration,
    /// As it was set; decisions go by [`Policy::grace`].
    pub wanted_grace: Duration,
    /// The chance of certifying a replica that is past its limit.
    pub lambda: f64,
    /// The chance of condemning a sound one.
    pub alpha: f64,
    /// How many answers are precomputed at a time, under a scheme that needs them.
    pub answers: u32,
    /// The most in a merged volume, and in one that is spread.
    pub merged_bytes: u64,
    pub merged_spread_bytes: u64,
}

/// How one replica is audited.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub limit: f64,
    pub wald: Wald,
    pub period: Duration,
}

/// All that a replica's limit depends on.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Code {
    scheme: &'static str,
    stripes: u64,
    parity: u8,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            period: Duration::from_secs(24 * 3600),
            wanted_grace: Duration::from_secs(72 * 3600),
            lambda: Wald::DEFAULT_RISK,
            alpha: Wald::DEFAULT_RISK,
            answers: 10_000,
            merged_bytes: Geometry::MAX_BYTES,
            merged_spread_bytes: 1 << 30,
        }
    }
}

impl Policy {
    /// How long a replica may go without a certificate. Any less than a certificate's life and a
    /// round would rebuild healthy replicas.
    pub fn grace(&self) -> Duration {
        self.wanted_grace.max(3 * self.period)
    }

    /// A month is 30 days.
    pub fn rounds_per_month(&self) -> f64 {
        30.0 * 86_400.0 / self.period.as_secs_f64()
    }

    /// For merges that nobody has asked for, at this time. One by another home gets a period to end.
    pub fn merge_terms(&self, now: Time) -> Terms {
        Terms {
            bytes: self.merged_bytes,
            spread_bytes: self.merged_spread_bytes,
            includes_public: false,
            now,
            settled_before: now.minus(self.period),
        }
    }

    pub fn rules(&self, scheme: Scheme, geometry: Geometry) -> Rules {
        // A limit takes a search to compute, and a fleet has few different ones.
        static LIMITS: Mutex<BTreeMap<Code, f64>> = Mutex::new(BTreeMap::new());

        let code = Code {
            scheme: scheme.name(),
            stripes: geometry.stripes(),
            parity: geometry.parity,
        };
        let limit = *LIMITS
            .lock()
            .entry(code)
            .or_insert_with(|| scheme.limit(geometry));
        self.rules_for_limit(limit)
    }

    pub fn rules_for_limit(&self, limit: f64) -> Rules {
        let wald = Wald::new(limit, self.lambda, self.alpha);
        Rules {
            limit,
            wald,
            period: self.period,
        }
    }
}

impl Rules {
    /// The challenges in a round that has no failure.
    pub fn round_length(&self) -> u32 {
        self.wald.passes_to_certify(0.0)
    }
}
