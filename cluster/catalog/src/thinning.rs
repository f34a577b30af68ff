//! Keeps the history bounded: the older rounds are, the longer the runs that they are merged into.

use common::Result;
use snapshot::Time;

use crate::history::{RoundRecord, Run};
use crate::sql::{Tx, json, with};

const DAY: i64 = 86_400_000;
/// For each span: the age at which its rows move on to the next, and the length of that one.
const TIERS: [(i64, i64); 3] = [(14 * DAY, 7 * DAY), (98 * DAY, 91 * DAY), (728 * DAY, 364 * DAY)];
const KEPT: i64 = 3640 * DAY;
const INCIDENTS: i64 = 20_000;

impl RoundRecord {
    /// Takes in the `next` round, or run, of the same replica, if it says the same.
    fn absorb(&mut self, next: &RoundRecord) -> bool {
        let same = (self.certified, self.bound, self.lambda, &self.provider)
            == (next.certified, next.bound, next.lambda, &next.provider);
        if same {
            let (ours, theirs) = (self.run(), next.run());
            let longest_gap_seconds = ours
                .longest_gap_seconds
                .max(theirs.longest_gap_seconds)
                .max(theirs.first.since(self.time).as_secs());
            (self.time, self.run) = (
                next.time,
                Some(Run {
                    first: ours.first,
                    rounds: ours.rounds + theirs.rounds,
                    longest_gap_seconds,
                }),
            );
            self.counts.challenges += next.counts.challenges;
            self.counts.failures += next.counts.failures;
            self.epsilon = self
                .epsilon
                .into_iter()
                .chain(next.epsilon)
                .max_by(|a, b| a.estimate.total_cmp(&b.estimate));
        }
        same
    }
}

impl Tx<'_> {
    /// Merges one stretch of one node's rounds. False if none was due.
    pub fn thin(&mut self, now: Time) -> Result<bool> {
        for (span, (age, length)) in (0i64..).zip(TIERS) {
            let oldest =
                "SELECT node, time FROM rounds WHERE span = ?1 AND time < ?2 ORDER BY time LIMIT 1";
            let due = self.first(oldest, with![span, (now.0 - age) / length * length], |row| {
                Ok((row.text(0)?.to_owned(), row.int(1)?))
            })?;
            let Some((node, time)) = due else { continue };
            let stretch = with![&node, span, time, (time / length + 1) * length];
            const WITHIN: &str =
                "FROM rounds WHERE node = ?1 AND span + 0 = ?2 AND time >= ?3 AND time < ?4";
            let mut rounds = self.all(
                &format!("SELECT replica, record {WITHIN} ORDER BY replica, time"),
                stretch,
                |row| Ok((row.id(0)?, row.record::<RoundRecord>(1)?)),
            )?;
            rounds.dedup_by(|next, run| run.0 == next.0 && run.1.absorb(&next.1));
            self.run(&format!("DELETE {WITHIN}"), stretch)?;
            for (replica, run) in rounds {
                self.run(
                    "INSERT INTO rounds VALUES (?1, ?2, ?3, ?4, ?5)",
                    with![&node, run.time, replica, span + 1, json(&run)],
                )?;
            }
            self.run(
                "DELETE FROM rounds WHERE span = ?1 AND time < ?2",
                with![TIERS.len() as i64, now.0 - KEPT],
            )?;
            let newest = "SELECT started FROM incidents ORDER BY started DESC LIMIT 1 OFFSET ?1";
            self.run(
                &format!("DELETE FROM incidents WHERE worker = '' AND started <= ({newest})"),
                with![INCIDENTS],
            )?;
            return Ok(true);
        }
        Ok(false)
    }
}
