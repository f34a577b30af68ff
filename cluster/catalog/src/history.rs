//! What has happened: events, incidents and the ends of rounds.

use common::Result;
use decide::Located;
use por::Counts;
use proto::{Id, PeerId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use snapshot::{Epsilon, Event, EventKind, Incident, Level, Outcome, Point, Time};

use crate::sql::{Row, Tx, json, with};

/// Events that are kept.
const EVENTS: i64 = 100_000;

/// An event, before it has a number and a time.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    level: Level,
    kind: EventKind,
    node: Option<String>,
    archive: Option<String>,
    message: String,
}

impl Entry {
    pub fn new(level: Level, kind: EventKind, message: String) -> Entry {
        Entry {
            level,
            kind,
            node: None,
            archive: None,
            message: proto::text::printable(&message),
        }
    }

    pub fn node(self, name: &str) -> Entry {
        Entry {
            node: Some(name.to_owned()),
            ..self
        }
    }

    pub fn archive(self, name: &str) -> Entry {
        Entry {
            archive: Some(name.to_owned()),
            ..self
        }
    }

    pub fn about(self, located: &Located) -> Entry {
        self.node(&located.node.name)
            .archive(&located.volume.archive)
    }
}

/// One round of one replica, or a run of old ones with the same verdict. It names things in
/// words, since it outlives them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoundRecord {
    pub time: Time,
    pub archive: String,
    pub volume: u32,
    pub node: String,
    pub provider: String,
    pub scheme: String,
    pub certified: bool,
    pub counts: Counts,
    pub epsilon: Option<Epsilon>,
    /// A certificate says that ε is below this, and is wrong with a chance of at most `lambda`.
    pub bound: f64,
    pub lambda: f64,

    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<Run>,
}

/// Rounds that were merged.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    /// When the first ended.
    pub first: Time,
    pub rounds: u64,
    pub longest_gap_seconds: u64,
}

impl RoundRecord {
    pub fn run(&self) -> Run {
        self.run.unwrap_or(Run {
            first: self.time,
            rounds: 1,
            longest_gap_seconds: 0,
        })
    }
}

/// An incident, with what only the catalog knows of it.
pub struct IncidentRecord {
    pub incident: Incident,
    pub volume: Id,
    /// The process that is at work on it, or was when it died.
    pub worker: Option<Id>,
}

fn event(row: &Row) -> Result<Event> {
    let Entry {
        level,
        kind,
        node,
        archive,
        message,
    } = row.record(2)?;
    Ok(Event {
        id: row.int(0)?,
        time: Time(row.int(1)?),
        level,
        kind,
        node,
        archive,
        message,
    })
}

impl Tx<'_> {
    pub fn log(&mut self, entry: Entry) -> Result<()> {
        self.increment("events")?;

        let expire =
            "DELETE FROM events WHERE id <= (SELECT value - ?1 FROM counters WHERE key = 'events')";
        self.run_keeping_memo(expire, with![EVENTS])?;

        let insert = "INSERT INTO events SELECT value, ?1, ?2 FROM counters WHERE key = 'events'";
        self.run_keeping_memo(insert, with![self.clock(), json(&entry)])
    }

    /// The newest `most` of the events after `last`, oldest first.
    pub fn events(&mut self, last: i64, most: u32) -> Result<Vec<Event>> {
        let query = "SELECT id, time, record FROM events WHERE id > ?1 ORDER BY id DESC LIMIT ?2";
        Ok(self
            .all(query, with![last, most], event)?
            .into_iter()
            .rev()
            .collect())
    }

    /// `worker` is at work on the incident for as long as it is running.
    pub fn save_incident(&mut self, volume: Id, worker: Id, incident: &Incident) -> Result<()> {
        let worker = if incident.outcome == Outcome::Running {
            worker.to_string()
        } else {
            String::new()
        };
        let upsert = "INSERT INTO incidents VALUES (?1, ?2, ?3, ?4, ?5)
            ON CONFLICT (id) DO UPDATE SET worker = ?4, record = ?5";
        self.run(
            upsert,
            with![
                &incident.id,
                volume,
                incident.started,
                &worker,
                json(incident)
            ],
        )
    }

    fn rewrite_incidents(
        &mut self,
        column: &str,
        value: &str,
        change: impl Fn(&mut Incident),
    ) -> Result<()> {
        let query = format!("SELECT record FROM incidents WHERE {column} = ?1");
        let update = "UPDATE incidents SET record = ?2 WHERE id = ?1";

        for mut incident in self.records::<Incident>(&query, with![value])? {
            change(&mut incident);
            self.run(update, with![&incident.id, json(&incident)])?;
        }
        Ok(())
    }

    pub(crate) fn interrupt_incidents(&mut self, worker: Id) -> Result<()> {
        self.rewrite_incidents("worker", &worker.to_string(), |incident| {
            incident.outcome = Outcome::Unresolved;
            incident.ended = Some(Time::now());
            incident.summary = "the process that was working on it ended".into();
        })?;
        self.run(
            "UPDATE incidents SET worker = '' WHERE worker = ?1",
            with![worker],
        )
    }

    pub fn acknowledge_incident(&mut self, id: &str) -> Result<()> {
        self.rewrite_incidents("id", id, |incident| incident.acknowledged = true)
    }

    /// The last incident of a volume, if it was left unresolved.
    pub fn unresolved_incident(&mut self, volume: Id) -> Result<Option<Incident>> {
        let last: Option<Incident> = self.record(
            "SELECT record FROM incidents WHERE volume = ?1 ORDER BY started DESC LIMIT 1",
            with![volume],
        )?;
        Ok(last.filter(|incident| incident.outcome == Outcome::Unresolved))
    }

    /// The newest `most` that began before `until`, those that are running first.
    pub fn incidents(&mut self, until: Time, most: u32) -> Result<Vec<IncidentRecord>> {
        let query = "SELECT record, volume, worker FROM incidents WHERE started <= ?1
            ORDER BY worker = '', started DESC LIMIT ?2";
        self.all(query, with![until, most], |row| {
            Ok(IncidentRecord {
                incident: row.record(0)?,
                volume: row.id(1)?,
                worker: row.id(2).ok(),
            })
        })
    }

    pub fn add_round(&mut self, node: PeerId, replica: Id, round: &RoundRecord) -> Result<()> {
        self.run_keeping_memo(
            "INSERT INTO rounds VALUES (?1, ?2, ?3, 0, ?4)",
            with![node, round.time, replica, json(round)],
        )
    }

    /// Every node that has rounds, also one that was removed.
    pub fn nodes_with_rounds(&mut self) -> Result<Vec<String>> {
        self.all("SELECT DISTINCT node FROM rounds", &[], |row| {
            Ok(row.text(0)?.to_owned())
        })
    }

    /// The rounds on a node that ended at or after `since`, oldest first.
    pub fn rounds(&mut self, node: &str, since: Time) -> Result<Vec<RoundRecord>> {
        self.records(
            "SELECT record FROM rounds WHERE node = ?1 AND time >= ?2 ORDER BY time",
            with![node, since],
        )
    }

    /// A record that some other part of the program keeps here.
    pub fn note<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        self.record("SELECT record FROM notes WHERE key = ?1", with![key])
    }

    pub fn set_note(&mut self, key: &str, record: &impl Serialize) -> Result<()> {
        self.run(
            "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET record = ?2",
            with![key, json(record)],
        )
    }

    /// The last `most` rounds on a node, oldest first.
    pub fn history(&mut self, node: PeerId, most: u32) -> Result<Vec<Point>> {
        let query = "SELECT record FROM rounds WHERE node = ?1 ORDER BY time DESC LIMIT ?2";
        let rounds: Vec<RoundRecord> = self.records(query, with![node, most])?;

        let point = |round: &RoundRecord| {
            Some(Point {
                time: round.time,
                epsilon: round.epsilon?,
            })
        };
        Ok(rounds.iter().rev().filter_map(point).collect())
    }
}
