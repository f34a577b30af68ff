//! Whether the backups of an archive have stopped.

use std::time::Duration;

use common::Version;
use snapshot::Time;

use crate::evidence::CLOCK_SLACK;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Recency {
    pub every: Option<Duration>,
    /// Of the newest version that has not collapsed.
    pub last_stored: Option<Time>,
    pub stale_from: Option<Time>,
    pub is_stale: bool,
}

/// The `versions` are given oldest first. One that is dated in the future does not show that it is recent.
pub fn recency(versions: &[&Version], now: Time) -> Recency {
    let rhythm = versions.iter().rev().find_map(|version| version.rhythm);
    let every = rhythm
        .map(|rhythm| rhythm.every)
        .filter(|every| !every.is_zero());

    let last = versions.iter().rfind(|version| !version.is_collapsed());
    let last_stored = last.map(|version| {
        version
            .rhythm
            .map_or(version.created, |rhythm| rhythm.stored)
    });
    let stale_from = last_stored
        .zip(every)
        .map(|(last, every)| last.plus(every.saturating_mul(2)));

    let is_recent = stale_from > Some(now) && last_stored <= Some(now.plus(CLOCK_SLACK));
    Recency {
        every,
        last_stored,
        stale_from,
        is_stale: every.is_some() && !is_recent,
    }
}

#[cfg(test)]
mod tests {
    use common::{Rhythm, Shrink};

    use super::*;

    const HOUR: i64 = 3_600_000;

    fn made(hour: i64, every_hours: u64) -> Version {
        let rhythm = Rhythm {
            every: Duration::from_secs(3600 * every_hours),
            stored: Time(hour * HOUR),
        };
        Version {
            rhythm: Some(rhythm),
            ..Version::blank("a", 1, rhythm.stored)
        }
    }

    #[test]
    fn only_a_good_version_with_a_likely_date_keeps_an_archive_fresh() {
        let is_stale =
            |versions: &[&Version], hour: i64| recency(versions, Time(hour * HOUR)).is_stale;
        let first = made(100, 24);
        assert_eq!(
            [99, 100, 147, 148].map(|hour| is_stale(&[&first], hour)),
            [true, false, false, true]
        );

        let mut collapsed = made(140, 24);
        collapsed.coverage.shrink = Shrink::Collapsed;
        assert!(is_stale(&[&first, &collapsed], 150));

        let of_an_older_release = Version::blank("a", 2, Time(140 * HOUR));
        assert_eq!(
            [150, 190].map(|hour| is_stale(&[&first, &of_an_older_release], hour)),
            [false, true]
        );
        assert!(!is_stale(&[&first, &made(101, 0)], 9000));
    }
}
