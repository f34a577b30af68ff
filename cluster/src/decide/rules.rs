//! The time, and the settings that decisions go by.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use por::{Geometry, Scheme, Wald};
use snapshot::Time;

use crate::config::Config;

/// Two clocks. The wall clock may jump, so it can only make a certificate lapse. Whatever moves
/// data goes by the time in which audits were really running.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Now {
    pub(crate) wall: Time,
    pub(crate) watched: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) limit: f64,
    pub(crate) wald: Wald,
    pub(crate) period: Duration,
}

/// How long a replica may go without a certificate. Any less than a certificate's life and a
/// round would rebuild healthy replicas.
pub(crate) fn grace(config: &Config) -> Duration {
    config.grace.max(3 * config.period)
}

impl Rules {
    /// For a replica with this `limit`.
    pub(crate) fn new(config: &Config, limit: f64) -> Rules {
        Rules { limit, wald: Wald::new(limit, config.lambda, config.alpha), period: config.period }
    }

    /// A limit takes a search to compute, and a fleet has few different ones.
    pub(crate) fn of(config: &Config, scheme: Scheme, geometry: Geometry) -> Rules {
        static LIMITS: Mutex<BTreeMap<(&str, u64, u8), f64>> = Mutex::new(BTreeMap::new());
        let key = (scheme.name(), geometry.stripes(), geometry.parity);
        Rules::new(config, *LIMITS.lock().entry(key).or_insert_with(|| scheme.limit(geometry)))
    }
}
