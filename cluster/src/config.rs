//! The owner's settings: `holdfast.toml`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use por::{Geometry, Scheme, Wald};
use serde::Deserialize;

use crate::setting;
use crate::settings;

/// The file that `init` writes. It states every default.
pub(crate) const EXAMPLE: &str = include_str!("../../configs/holdfast.toml");

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "duration")]
    pub period: Duration,
    #[serde(deserialize_with = "duration")]
    pub grace: Duration,
    #[serde(deserialize_with = "duration")]
    pub deadline: Duration,
    #[serde(deserialize_with = "risk")]
    pub lambda: f64,
    #[serde(deserialize_with = "risk")]
    pub alpha: f64,
    #[serde(deserialize_with = "small_count")]
    pub copies: u8,
    pub scheme: Scheme,
    #[serde(deserialize_with = "answers")]
    pub answers: u32,
    #[serde(deserialize_with = "volume_size")]
    pub volume_size: u64,
    #[serde(deserialize_with = "volume_size")]
    pub pack_size: u64,
    pub spool: Option<PathBuf>,
    #[serde(deserialize_with = "small_count")]
    pub repairs: u8,
    #[serde(deserialize_with = "rate")]
    pub put_bandwidth: Option<u64>,
    #[serde(deserialize_with = "rate")]
    pub repair_bandwidth: Option<u64>,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            period: Duration::from_secs(24 * 3600),
            grace: Duration::from_secs(72 * 3600),
            deadline: Duration::from_secs(30),
            lambda: Wald::DEFAULT_RISK,
            alpha: Wald::DEFAULT_RISK,
            copies: 2,
            scheme: Scheme::SW,
            answers: 10_000,
            volume_size: Geometry::MAX_BYTES,
            pack_size: 1 << 30,
            spool: None,
            repairs: 2,
            put_bandwidth: None,
            repair_bandwidth: None,
        }
    }
}

fn within<T: std::str::FromStr + PartialOrd + std::fmt::Debug>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let value = text.trim().parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| {
        format!("{text} is not a number from {:?} to {:?}", range.start(), range.end())
    })
}

setting!(duration, Duration, settings::duration);
setting!(rate, u64, settings::rate);
setting!(risk, f64, |text| within(text, 1e-30..=0.1));
setting!(small_count, u8, |text| within(text, 1..=32));
setting!(answers, u32, |text| within(text, 1..=50_000));
setting!(volume_size, u64, |text| match settings::size(text)? {
    bytes @ 65_536..=Geometry::MAX_BYTES => Ok(bytes),
    _ => Err(format!("{text} is not a size from 64KiB to 64GiB")),
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_states_the_defaults() {
        assert_eq!(toml::from_str::<Config>(EXAMPLE).unwrap(), Config::default());
        let is_default = |line: &&str| line.contains(" = ") && !line.starts_with("# ");
        let stated: Vec<&str> = EXAMPLE
            .lines()
            .take_while(|line| !line.contains("Off unless set"))
            .filter(is_default)
            .collect();
        assert!(stated.len() >= 10);
        assert_eq!(
            toml::from_str::<Config>(&stated.join("\n").replace('#', "")).unwrap(),
            Config::default()
        );
    }
}
