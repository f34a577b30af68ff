//! When every block of a replica is to be checked. A scrub earns no certificate.

use std::time::Duration;

use proto::Id;
use serde::{Deserialize, Serialize};
use snapshot::Time;

use crate::Volume;
use crate::evidence::{CLOCK_SLACK, Evidence};
use crate::keeping::Held;

/// A scrub that has begun.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub began: Time,
    /// Those from the first that have verified.
    pub blocks: u64,
}

/// When the auditor is to scrub a replica. Never if that would take a download, and not while something
/// else is the matter with it.
pub fn due(volume: &Volume, held: Held, every: Duration, now: Time) -> Option<Time> {
    let Held {
        replica,
        evidence,
        node,
    } = held;
    let can_be_folded =
        volume.scheme.is_tagged() && !evidence.keyless && !node.address.is_a_place();
    let is_at_rest = node.reachable()
        && evidence.hindrance.is_none()
        && !evidence.damaged
        && !evidence.is_failed()
        && !volume.keeping().is_catching_up(evidence);

    (can_be_folded && is_at_rest && !every.is_zero())
        .then(|| next(replica.id, evidence, every, now))?
}

/// Each replica has its own moment in the period, so those that were stored together are scrubbed apart.
fn next(replica: Id, evidence: &Evidence, every: Duration, now: Time) -> Option<Time> {
    if let Some(progress) = evidence.scrub {
        return Some(progress.began.min(now));
    }

    let last = evidence.scrubbed.or(evidence.first_audited)?;
    if last > now.plus(CLOCK_SLACK) {
        return Some(now);
    }

    let every = every.as_millis().max(1) as i64;
    let moment = (u128::from_le_bytes(replica.0) % every as u128) as i64;
    Some(Time(last.0 + every - (last.0 - moment).rem_euclid(every)))
}

impl Evidence {
    /// Every block has verified, in a scrub that `began` then.
    pub fn finish_scrub(&mut self, began: Time) {
        self.scrubbed = Some(began);
        self.scrub = None;
    }
}

#[cfg(test)]
mod tests {
    use por::{Seed, Stream};

    use super::*;

    const DAY: i64 = 86_400_000;
    const MONTH: Duration = Duration::from_secs(30 * 86_400);

    #[test]
    fn replicas_that_were_stored_together_are_scrubbed_apart_and_each_once_a_period() {
        let mut ids = Stream::new(&Seed([1; 32]));
        let stored = Time(1000 * DAY);
        let mut by_day = [0; 30];

        for _ in 0..3000 {
            let id = Id(ids.array());
            let mut evidence = Evidence::default();
            evidence.first_audited = Some(stored);
            let first = next(id, &evidence, MONTH, stored).unwrap();
            by_day[((first.0 - stored.0 - 1) / DAY) as usize] += 1;

            // One that begins late does not put off the next.
            evidence.finish_scrub(Time(first.0 + DAY));
            assert_eq!(
                next(id, &evidence, MONTH, Time(first.0 + DAY)),
                Some(first.plus(MONTH))
            );
        }
        assert!(
            by_day.iter().all(|count| (60..140).contains(count)),
            "{by_day:?}"
        );
    }

    #[test]
    fn a_date_from_a_wrong_clock_puts_off_no_scrub() {
        let mut evidence = Evidence::default();
        evidence.finish_scrub(Time(9000 * DAY));
        assert_eq!(
            next(Id([1; 16]), &evidence, MONTH, Time(DAY)),
            Some(Time(DAY))
        );
    }
}
