//! Keeps the history bounded: the older rounds are, the longer the runs that they are merged into.

use std::ops::Range;

use common::Result;
use proto::Id;
use snapshot::Time;

use crate::history::{RoundRecord, Run};
use crate::sql::{Tx, json, with};

const DAY: i64 = 86_400_000;
/// Rows of each span move on to the next tier once they are old enough.
const TIERS: [Tier; 3] = [
    Tier {
        age: 14 * DAY,
        stretch: 7 * DAY,
    },
    Tier {
        age: 98 * DAY,
        stretch: 91 * DAY,
    },
    Tier {
        age: 728 * DAY,
        stretch: 364 * DAY,
    },
];
const KEPT: i64 = 3640 * DAY;
const INCIDENTS: i64 = 20_000;

struct Tier {
    age: i64,
    /// The time that one merged row covers at most.
    stretch: i64,
}

/// The rounds of one node, in one span, from one time up to another.
struct Stretch {
    node: String,
    span: i64,
    times: Range<i64>,
}

struct RoundRow {
    replica: Id,
    record: RoundRecord,
}

impl RoundRecord {
    /// Takes in the `next` round, or run, of the same replica, if it says the same.
    fn absorb(&mut self, next: &RoundRecord) -> bool {
        let says_the_same = self.certified == next.certified
            && self.bound == next.bound
            && self.lambda == next.lambda
            && self.provider == next.provider;
        if !says_the_same {
            return false;
        }

        let ours = self.run();
        let theirs = next.run();
        let gap = theirs.first.since(self.time).as_secs();
        self.run = Some(Run {
            first: ours.first,
            rounds: ours.rounds + theirs.rounds,
            longest_gap_seconds: gap
                .max(ours.longest_gap_seconds)
                .max(theirs.longest_gap_seconds),
        });
        self.time = next.time;

        self.counts.challenges += next.counts.challenges;
        self.counts.failures += next.counts.failures;
        let both = self.epsilon.into_iter().chain(next.epsilon);
        self.epsilon = both.max_by(|a, b| a.estimate.total_cmp(&b.estimate));
        true
    }
}

impl Tx<'_> {
    /// Merges one stretch of one node's rounds. False if none was due.
    pub fn thin(&mut self, now: Time) -> Result<bool> {
        let Some(stretch) = self.due_stretch(now)? else {
            return Ok(false);
        };
        self.merge_rounds(&stretch)?;

        let expired = "DELETE FROM rounds WHERE span = ?1 AND time < ?2";
        self.run(expired, with![TIERS.len() as i64, now.0 - KEPT])?;

        let surplus = "DELETE FROM incidents WHERE worker = '' AND started <=
            (SELECT started FROM incidents ORDER BY started DESC LIMIT 1 OFFSET ?1)";
        self.run(surplus, with![INCIDENTS])?;
        Ok(true)
    }

    fn due_stretch(&mut self, now: Time) -> Result<Option<Stretch>> {
        let oldest =
            "SELECT node, time FROM rounds WHERE span = ?1 AND time < ?2 ORDER BY time LIMIT 1";

        for (span, Tier { age, stretch }) in (0i64..).zip(TIERS) {
            let before = (now.0 - age) / stretch * stretch;
            let due = self.first(oldest, with![span, before], |row| {
                let first = row.int(1)?;
                let end = (first / stretch + 1) * stretch;
                Ok(Stretch {
                    node: row.text(0)?.to_owned(),
                    span,
                    times: first..end,
                })
            })?;

            if due.is_some() {
                return Ok(due);
            }
        }
        Ok(None)
    }

    fn merge_rounds(&mut self, stretch: &Stretch) -> Result<()> {
        const WITHIN: &str =
            "FROM rounds WHERE node = ?1 AND span + 0 = ?2 AND time >= ?3 AND time < ?4";
        let Stretch { node, span, times } = stretch;
        let bounds = with![node, *span, times.start, times.end];

        let query = format!("SELECT replica, record {WITHIN} ORDER BY replica, time");
        let mut rows = self.all(&query, bounds, |row| {
            Ok(RoundRow {
                replica: row.id(0)?,
                record: row.record(1)?,
            })
        })?;
        rows.dedup_by(|next, run| run.replica == next.replica && run.record.absorb(&next.record));

        self.run(&format!("DELETE {WITHIN}"), bounds)?;
        for RoundRow { replica, record } in rows {
            let values = with![node, record.time, replica, span + 1, json(&record)];
            self.run("INSERT INTO rounds VALUES (?1, ?2, ?3, ?4, ?5)", values)?;
        }
        Ok(())
    }
}
