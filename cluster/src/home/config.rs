//! The owner's settings: `holdfast.toml`.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use common::Bandwidth;
use decide::policy::Policy;
use por::{Geometry, Scheme};
use serde::{Deserialize, Deserializer, de};

use super::settings;
use crate::setting;

/// The file that `init` writes. It states every default.
pub(crate) const EXAMPLE: &str = include_str!("../../../configs/holdfast.toml");

/// It has no `Debug`, since its URLs may hold secrets.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "duration")]
    pub period: Duration,
    #[serde(deserialize_with = "duration")]
    pub grace: Duration,
    #[serde(deserialize_with = "duration")]
    pub deadline: Duration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub patience: Duration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub keep_unfinished: Duration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub keep_pruned: Duration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub scrub: Duration,
    /// Of each node's disk.
    #[serde(deserialize_with = "bandwidth")]
    pub scrub_bandwidth: Bandwidth,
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
    pub pack_size: Option<u64>,
    #[serde(deserialize_with = "size_or_off")]
    pub merge_size: u64,
    pub spool: Option<PathBuf>,
    /// The URL of a PostgreSQL database.
    pub catalog: Option<String>,
    #[serde(deserialize_with = "lease")]
    pub lease: Duration,
    #[serde(deserialize_with = "small_count")]
    pub repairs: u8,
    #[serde(deserialize_with = "bandwidth")]
    pub put_bandwidth: Bandwidth,
    #[serde(deserialize_with = "bandwidth")]
    pub repair_bandwidth: Bandwidth,
    #[serde(deserialize_with = "bandwidth")]
    pub get_bandwidth: Bandwidth,
    #[serde(deserialize_with = "listen")]
    pub metrics: Option<SocketAddr>,
    pub alerts: AlertConfig,
}

/// Whom to tell of trouble.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AlertConfig {
    #[serde(deserialize_with = "urls")]
    pub webhook: Vec<String>,
    #[serde(deserialize_with = "urls")]
    pub slack: Vec<String>,
    /// A program and its arguments.
    #[serde(deserialize_with = "command")]
    pub command: Vec<String>,
    #[serde(deserialize_with = "urls")]
    pub heartbeat: Vec<String>,
    #[serde(deserialize_with = "duration")]
    pub heartbeat_every: Duration,
    #[serde(deserialize_with = "duration")]
    pub after: Duration,
}

impl Default for AlertConfig {
    fn default() -> AlertConfig {
        AlertConfig {
            webhook: Vec::new(),
            slack: Vec::new(),
            command: Vec::new(),
            heartbeat: Vec::new(),
            heartbeat_every: Duration::from_secs(60),
            after: Duration::from_secs(300),
        }
    }
}

fn urls<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    let urls = settings::one_or_many(from, |url| vec![url])?;
    let is_url = |url: &String| {
        url.split_once("://").is_some_and(|(scheme, rest)| {
            matches!(scheme, "http" | "https") && !rest.is_empty() && !rest.contains(' ')
        })
    };

    // A URL may hold a token, so the message does not quote it.
    if urls.iter().all(is_url) {
        Ok(urls)
    } else {
        Err(de::Error::custom(
            "a URL begins with http:// or https://, and has no spaces",
        ))
    }
}

fn command<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    settings::one_or_many(from, |line| vec!["sh".into(), "-c".into(), line])
}

impl Default for Config {
    fn default() -> Config {
        let policy = Policy::default();

        Config {
            period: policy.period,
            grace: policy.wanted_grace,
            deadline: Duration::from_secs(30),
            patience: Duration::from_secs(15 * 60),
            keep_unfinished: Duration::from_secs(7 * 24 * 3600),
            keep_pruned: Duration::from_secs(30 * 24 * 3600),
            scrub: Duration::from_secs(30 * 24 * 3600),
            scrub_bandwidth: Bandwidth::steady(50_000_000),
            lambda: policy.lambda,
            alpha: policy.alpha,
            copies: 2,
            scheme: Scheme::SW,
            answers: policy.answers,
            volume_size: Geometry::MAX_BYTES,
            pack_size: None,
            merge_size: Geometry::MAX_BYTES,
            spool: None,
            catalog: None,
            lease: Duration::from_secs(30),
            repairs: 2,
            put_bandwidth: Bandwidth::default(),
            repair_bandwidth: Bandwidth::default(),
            get_bandwidth: Bandwidth::default(),
            metrics: None,
            alerts: AlertConfig::default(),
        }
    }
}

impl Config {
    /// The most in a volume that goes through the spool whole.
    pub fn spooled_size(&self) -> u64 {
        self.pack_size.unwrap_or(1 << 30)
    }

    pub(crate) fn policy(&self) -> Policy {
        Policy {
            period: self.period,
            wanted_grace: self.grace,
            lambda: self.lambda,
            alpha: self.alpha,
            answers: self.answers,
            merged_bytes: self.merge_size.min(self.volume_size),
            merged_spread_bytes: self
                .spooled_size()
                .max(Policy::default().merged_spread_bytes),
        }
    }
}

fn within<T: std::str::FromStr + PartialOrd + std::fmt::Debug>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let value = text
        .trim()
        .parse()
        .ok()
        .filter(|value| range.contains(value));
    value.ok_or_else(|| {
        format!(
            "{text} is not a number from {:?} to {:?}",
            range.start(),
            range.end()
        )
    })
}

setting!(duration, Duration, settings::duration);
setting!(lease, Duration, |text| match settings::duration(text)? {
    lease if lease < Duration::from_secs(1) => Err("a lease must last a second or more".into()),
    lease => Ok::<_, String>(lease),
});
setting!(duration_or_zero, Duration, settings::duration_or_zero);
setting!(listen, SocketAddr, settings::listen);
setting!(bandwidth, Bandwidth, settings::bandwidth);
setting!(risk, f64, |text| within(text, 1e-30..=0.1));
setting!(small_count, u8, |text| within(text, 1..=32));
setting!(answers, u32, |text| within(text, 1..=50_000));
setting!(
    size_or_off,
    u64,
    |text: &str| match text.trim().to_lowercase().as_str() {
        "off" => Ok(0),
        _ => settings::size(text),
    }
);
setting!(volume_size, u64, |text| match settings::size(text)? {
    bytes @ 65_536..=Geometry::MAX_BYTES => Ok(bytes),
    _ => Err(format!("{text} is not a size from 64KiB to 64GiB")),
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_states_the_defaults_and_every_line_of_it_loads() {
        let uncommented = |text: &str| text.replace("\n#", "\n").replace("\n ", "\n# ");
        let (defaults, _) = EXAMPLE.split_once("# ---- Off unless set").unwrap();
        assert_eq!(uncommented(defaults).matches(" = ").count(), 17);
        for text in [EXAMPLE, &uncommented(defaults)] {
            assert!(toml::from_str::<Config>(text).unwrap() == Config::default());
        }

        let all: Config = toml::from_str(&uncommented(EXAMPLE)).unwrap();
        assert_eq!(Ok(all.put_bandwidth), settings::bandwidth("10000000"));
        assert_eq!(all.alerts.webhook.len(), 1);
        let AlertConfig {
            after,
            heartbeat_every,
            ..
        } = AlertConfig::default();
        assert_eq!(
            (all.alerts.after, all.alerts.heartbeat_every),
            (after, heartbeat_every)
        );
    }
}
