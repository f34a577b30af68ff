//! Which troubles have been announced, and which alerts are still to be delivered. It is stored
//! after every change, so a restart neither repeats an alert nor loses one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use snapshot::{Level, Time};

use super::troubles::{Trouble, TroubleKind, Troubles};

/// Alerts that wait for one sink. Past this the oldest are dropped.
const BACKLOG: usize = 5000;

/// Whether an alert tells of the start or of the end of a trouble.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Firing,
    Resolved,
}

impl Status {
    pub fn word(self) -> &'static str {
        match self {
            Status::Firing => "firing",
            Status::Resolved => "resolved",
        }
    }
}

/// What a webhook and a command are given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    /// The same for the start and the end of one trouble.
    pub id: String,
    pub status: Status,
    pub kind: TroubleKind,
    pub severity: Level,
    pub node: Option<String>,
    pub archive: Option<String>,
    pub message: String,
    pub time: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    trouble: Trouble,
    /// The id under which it was announced.
    announced: Option<String>,
    /// Since when the facts have disagreed with what was announced.
    since: Option<Time>,
}

impl Entry {
    /// The alert that is due, now that the facts say `status`.
    fn review(&mut self, key: &str, status: Status, now: Time, hold: Duration) -> Option<Alert> {
        let is_firing = status == Status::Firing;
        if is_firing == self.announced.is_some() {
            self.since = None;
            return None;
        }

        let since = self.since.unwrap_or(now).min(now);
        if self.trouble.passing && now.since(since) < hold {
            self.since = Some(since);
            return None;
        }

        self.since = None;
        let id = self.announced.take().unwrap_or_else(|| new_id(key, now));
        self.announced = is_firing.then(|| id.clone());
        Some(self.alert(id, status, now))
    }

    fn alert(&self, id: String, status: Status, time: Time) -> Alert {
        let trouble = self.trouble.clone();
        let message = match status {
            Status::Firing => trouble.message,
            Status::Resolved => format!("no longer so: {}", trouble.message),
        };

        Alert {
            id,
            status,
            kind: trouble.kind,
            severity: trouble.severity,
            node: trouble.node,
            archive: trouble.archive,
            message,
            time,
        }
    }
}

impl Alert {
    /// One that only shows that alerts arrive.
    pub fn test(time: Time) -> Alert {
        Alert {
            id: new_id("test", time),
            status: Status::Firing,
            kind: TroubleKind::Test,
            severity: Level::Info,
            node: None,
            archive: None,
            message: "this is a test from `holdfast doctor`; nothing is wrong".into(),
            time,
        }
    }
}

fn new_id(key: &str, now: Time) -> String {
    let hash = blake3::hash(format!("{key} {}", now.0).as_bytes());
    hash.to_hex()[..16].into()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Book {
    entries: BTreeMap<String, Entry>,
    /// By sink, oldest first.
    outbox: BTreeMap<String, VecDeque<Alert>>,
    /// The last event that was looked at; `None` before the first look.
    pub last_event: Option<i64>,
}

impl Book {
    /// Queues an alert for each of `sinks` for every trouble that has started or cleared. A
    /// passing one must have done so for `hold`, so that a node that flaps makes one alert.
    pub fn review(&mut self, troubles: &Troubles, now: Time, hold: Duration, sinks: &[String]) {
        self.record(troubles);

        let mut alerts = Vec::new();
        for (key, entry) in &mut self.entries {
            let status = if troubles.contains_key(key) {
                Status::Firing
            } else {
                Status::Resolved
            };
            alerts.extend(entry.review(key, status, now, hold));
        }
        self.entries
            .retain(|key, entry| troubles.contains_key(key) || entry.announced.is_some());

        self.enqueue(&alerts, sinks);
    }

    /// A trouble that has been announced keeps the words in which it was.
    fn record(&mut self, troubles: &Troubles) {
        for (key, trouble) in troubles {
            let entry = self.entries.entry(key.clone()).or_insert(Entry {
                trouble: trouble.clone(),
                announced: None,
                since: None,
            });
            if entry.announced.is_none() {
                entry.trouble = trouble.clone();
            }
        }
    }

    fn enqueue(&mut self, alerts: &[Alert], sinks: &[String]) {
        self.outbox.retain(|sink, _| sinks.contains(sink));
        if alerts.is_empty() {
            return;
        }

        for sink in sinks {
            let queue = self.outbox.entry(sink.clone()).or_default();
            queue.extend(alerts.iter().cloned());
            queue.drain(..queue.len().saturating_sub(BACKLOG));
        }
    }

    /// The oldest alert that `sink` has not taken.
    pub fn waiting(&self, sink: &str) -> Option<&Alert> {
        self.outbox.get(sink)?.front()
    }

    pub fn delivered(&mut self, sink: &str, alert: &Alert) {
        if let Some(queue) = self.outbox.get_mut(sink) {
            queue.pop_front_if(|first| first == alert);
        }
    }
}

#[cfg(test)]
mod tests {
    use snapshot::{Node, Snapshot};

    use super::*;
    use crate::alerts::troubles;

    /// The statuses that are sent for a node that is away in the minutes marked `x`.
    fn alerts(minutes: &str) -> Vec<(usize, String)> {
        let mut book = Book::default();
        let mut sent = Vec::new();

        for (minute, mark) in minutes.chars().enumerate() {
            let node = Node {
                trouble: (mark == 'x').then(|| format!("is away at {minute}")),
                ..Node::default()
            };
            let snapshot = Snapshot {
                nodes: vec![node],
                ..Snapshot::default()
            };
            let now = Time(60_000 * minute as i64);
            let hold = Duration::from_secs(180);
            book.review(&troubles(&snapshot, &[]), now, hold, &["s".into()]);

            book = serde_json::from_str(&serde_json::to_string(&book).unwrap()).unwrap();
            while let Some(alert) = book.waiting("s").cloned() {
                book.delivered("s", &alert);
                sent.push((minute, alert.status.word().to_owned()));
            }
        }
        sent
    }

    #[test]
    fn a_blip_makes_no_alert_and_flapping_makes_one() {
        assert_eq!(alerts(".xx.xx....."), []);
        assert_eq!(
            alerts(".xxxx.x..xx.x......"),
            [(4, "firing".into()), (16, "resolved".into())]
        );
    }
}
