//! The restores that were only rehearsed.

use common::Result;
use snapshot::report::Drill;
use snapshot::{EventKind, Level, Time};

use crate::history::Entry;
use crate::sql::{Tx, json, with};

const KEPT: i64 = 20_000;

impl Tx<'_> {
    pub fn add_drill(&mut self, drill: &Drill) -> Result<()> {
        self.run(
            "INSERT INTO drills VALUES (?1, ?2)",
            with![drill.time, json(drill)],
        )?;
        let surplus = "DELETE FROM drills WHERE time <= (SELECT time FROM drills ORDER BY time DESC LIMIT 1 OFFSET ?1)";
        self.run(surplus, with![KEPT])?;

        let subject = format!("a drill of {:?} version {}", drill.archive, drill.version);
        let entry = match &drill.error {
            None => Entry::new(
                Level::Info,
                EventKind::Drill,
                format!("{subject} passed, by {}", drill.method),
            ),
            Some(why) => Entry::new(
                Level::Warning,
                EventKind::Drill,
                format!("{subject} failed: {why}"),
            ),
        };
        self.log(entry.archive(&drill.archive))
    }

    /// Oldest first.
    pub fn drills(&mut self, since: Time, until: Time) -> Result<Vec<Drill>> {
        self.records(
            "SELECT record FROM drills WHERE time >= ?1 AND time <= ?2 ORDER BY time",
            with![since, until],
        )
    }
}
