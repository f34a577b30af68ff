//! Which troubles have been announced, and which alerts are still to be delivered. It is stored
//! after every change, so a restart neither repeats an alert nor loses one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use snapshot::{Level, Time};

use super::troubles::{Trouble, Troubles};

/// Alerts that wait for one sink. Past this the oldest are dropped.
const BACKLOG: usize = 5000;

/// What a webhook and a command are given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    /// The same for the start and the end of one trouble.
    pub id: String,
    /// "firing" or "resolved".
    pub status: String,
    pub kind: String,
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
        let mut alerts = Vec::new();
        self.entries.retain(|key, entry| {
            let present = troubles.contains_key(key);
            entry.since =
                (present != entry.announced.is_some()).then(|| entry.since.unwrap_or(now).min(now));
            if entry
                .since
                .take_if(|since| !entry.trouble.passing || now.since(*since) >= hold)
                .is_some()
            {
                let Trouble {
                    kind,
                    severity,
                    node,
                    archive,
                    message,
                    ..
                } = entry.trouble.clone();
                let id = entry.announced.take().unwrap_or_else(|| {
                    blake3::hash(format!("{key} {}", now.0).as_bytes()).to_hex()[..16].into()
                });
                entry.announced = present.then(|| id.clone());
                let (status, message) = if present {
                    ("firing", message)
                } else {
                    ("resolved", format!("no longer so: {message}"))
                };
                alerts.push(Alert {
                    id,
                    status: status.into(),
                    kind,
                    severity,
                    node,
                    archive,
                    message,
                    time: now,
                });
            }
            present || entry.announced.is_some()
        });
        self.outbox.retain(|sink, _| sinks.contains(sink));
        for sink in sinks.iter().filter(|_| !alerts.is_empty()) {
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
        self.outbox
            .get_mut(sink)
            .and_then(|queue| queue.pop_front_if(|first| first == alert));
    }
}

#[cfg(test)]
mod tests {
    use snapshot::{Node, Snapshot};

    use super::*;
    use crate::alerts::troubles;

    /// The statuses that are sent for a node that is away in the minutes marked `x`.
    fn alerts(minutes: &str) -> Vec<(usize, String)> {
        let (mut book, mut sent) = (Book::default(), Vec::new());
        for (minute, mark) in minutes.chars().enumerate() {
            let node = Node {
                trouble: (mark == 'x').then(|| format!("is away at {minute}")),
                ..Node::default()
            };
            let now = Time(60_000 * minute as i64);
            book.review(
                &troubles(
                    &Snapshot {
                        nodes: vec![node],
                        ..Snapshot::default()
                    },
                    &[],
                ),
                now,
                Duration::from_secs(180),
                &["s".into()],
            );
            book = serde_json::from_str(&serde_json::to_string(&book).unwrap()).unwrap();
            while let Some(alert) = book.waiting("s").cloned() {
                book.delivered("s", &alert);
                sent.push((minute, alert.status));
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
