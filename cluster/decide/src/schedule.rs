//! When to challenge a replica next.

use std::time::Duration;

use crate::evidence::Evidence;
use crate::policy::{Now, Rules};

/// The longest pause before a hindered audit is tried again.
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);

/// A round ends at least this part of a period before the last certificate lapses.
const MARGIN: u32 = 8;

/// The next visit to a replica.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Next {
    pub after: Duration,
    /// Whether it brings the whole rest of the round, or one challenge.
    pub hurried: bool,
}

/// The pause after so many fruitless `attempts` in a row.
pub fn backoff(period: Duration, attempts: u32) -> Duration {
    let longest = (period / 4).min(LONGEST_BACKOFF);
    (longest / 32 * (1 << attempts.min(5))).max(Duration::from_millis(20))
}

/// `chance` is secret and uniform in `[0, 1)`.
pub fn next(evidence: &Evidence, now: Now, rules: &Rules, attempts: u32, chance: f64) -> Next {
    // After one failure the rest follow at once (PSU 5.3), as they do when nothing is proven.
    let unproven = !evidence.is_certified(now.wall) && !evidence.condemned;
    let left = time_left(evidence, now, rules);
    let hurried = unproven || evidence.round.failures > 0 || left.is_zero();

    if evidence.hindrance.is_some() {
        return Next {
            after: backoff(rules.period, attempts),
            hurried,
        };
    }
    if hurried || evidence.has_unanswered() {
        return Next {
            after: Duration::ZERO,
            hurried,
        };
    }

    // The remaining challenges fall uniformly over what is left of the period; this is the first.
    // A condemned replica is hurried from its first failure, so it waits for most of a period.
    let remaining = if evidence.damaged {
        1
    } else {
        rules.wald.passes_to_certify(evidence.score).max(1)
    };
    let first = 1.0 - chance.powf(1.0 / f64::from(remaining));
    Next {
        after: left.mul_f64(first),
        hurried: evidence.damaged,
    }
}

/// Until the round should end.
fn time_left(evidence: &Evidence, now: Now, rules: &Rules) -> Duration {
    let elapsed = evidence
        .began
        .map_or(Duration::ZERO, |began| now.wall.since(began));
    let of_the_period = rules.period.saturating_sub(elapsed);
    let Some(certificate) = evidence.certificate else {
        return of_the_period;
    };

    // A certificate is a period old when its round ends, so the next must not take a whole one.
    // A wall clock that was set back puts off the lapse, and not the end of the grace.
    let watched_age = now.watched.saturating_sub(evidence.proven);
    let by_watch = (2 * rules.period).saturating_sub(watched_age);
    let by_wall = certificate.lapses.since(now.wall);
    of_the_period.min(by_wall.min(by_watch).saturating_sub(rules.period / MARGIN))
}

/// The pause before a repair that has failed so many times is tried again. Each try may move a
/// whole volume, so the pauses grow to a period.
pub fn repair_backoff(period: Duration, attempts: u32) -> Duration {
    (backoff(period, 3) * (1 << attempts.min(12)))
        .min(period)
        .max(Duration::from_millis(500))
}

#[cfg(test)]
mod tests {
    use por::{Seed, Stream};
    use snapshot::{State, Time};

    use super::*;
    use crate::evidence::tests::{passed, unspent};
    use crate::policy::Policy;

    #[test]
    fn the_certificate_of_an_honest_node_never_lapses() {
        let rules = Policy::default().rules_for_limit(0.61);
        let mut chance = Stream::new(&Seed([1; 32]));
        let mut now = Now {
            wall: Time(1 << 40),
            watched: Duration::ZERO,
        };
        let mut evidence = Evidence::new(now);

        while evidence.rounds < 1000 {
            let visit = next(&evidence, now, &rules, 0, chance.unit());
            now.wall = now.wall.plus(visit.after);
            assert!(evidence.rounds == 0 || evidence.state(now.wall) == State::Healthy);

            let most = if visit.hurried { usize::MAX } else { 1 };
            let sent = evidence.draw(most, now, &rules, unspent);
            let passed = Vec::from_iter(sent.iter().map(passed));
            evidence.settle(&passed, &rules);
            evidence.close_round(2, &rules);
        }

        let days = now.wall.since(Time(1 << 40)).as_secs() / 86_400;
        assert!(
            (900..=1000).contains(&days),
            "a thousand rounds took {days} days"
        );
    }
}
