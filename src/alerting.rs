//! Keeps the book of alerts up to date, and delivers them. Of several auditors, one has this duty.

use std::time::{Duration, Instant};

use cluster::{Config, Owner, Result};
use monitor::alerts::{Alert, Book, Courier, Sink, Troubles, troubles};
use snapshot::{Event, Time};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

const DUTY: &str = "alerts";
/// The longest pause before a delivery is tried again.
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);

pub struct Alerting {
    runtime: Handle,
    outlets: Vec<Outlet>,
    /// `None` while another auditor sends the alerts.
    book: Option<Book>,
    troubles: Troubles,
    /// Of the catalog, at the last look.
    generation: Option<i64>,
    /// No look at the catalog comes before this.
    earliest_look: Instant,
    /// One comes by then, even if nothing has changed.
    latest_look: Instant,
}

impl Alerting {
    /// `None` if the config names no sink.
    pub fn new(config: &Config, runtime: &Handle) -> Option<Alerting> {
        let now = Instant::now();

        let mut outlets =
            Vec::from_iter(sinks(config).into_iter().map(|sink| Outlet::new(sink, now)));
        outlets.sort_by(|a, b| a.name.cmp(&b.name));
        outlets.dedup_by(|a, b| a.name == b.name);
        if outlets.is_empty() {
            return None;
        }

        Some(Alerting {
            runtime: runtime.clone(),
            outlets,
            book: None,
            troubles: Troubles::new(),
            generation: None,
            earliest_look: now,
            latest_look: now,
        })
    }

    /// The duty must be taken anew before any more is sent.
    pub fn forget_duty(&mut self) {
        self.book = None;
    }

    /// Does whatever is due. It never waits for a receiver.
    pub fn step(&mut self, owner: &Owner, courier: &Courier) {
        let now = Instant::now();

        // The auditor reports trouble with the catalog, and the missing heartbeat tells of it.
        if self.try_step(owner, courier, now).is_err() {
            self.forget_duty();
            self.earliest_look = now + Duration::from_secs(1);
        }
    }

    fn try_step(&mut self, owner: &Owner, courier: &Courier, now: Instant) -> Result<()> {
        if self.book.is_none() && now >= self.earliest_look {
            self.take_duty(owner, now)?;
        }
        let Some(mut book) = self.book.clone() else {
            return Ok(());
        };

        self.look_if_due(owner, &mut book, now)?;
        self.review(owner.config(), &mut book, &self.troubles);
        for outlet in &mut self.outlets {
            outlet.collect(&mut book, &self.runtime);
        }

        // Stored before it is sent: an alert may then come twice after a crash, but never not at all.
        let has_changed = Some(&book) != self.book.as_ref();
        if has_changed && !owner.keep_duty(DUTY, &book)? {
            self.forget_duty();
            return Ok(());
        }

        for outlet in &mut self.outlets {
            if outlet.is_ready(now) {
                outlet.send_next(&book, courier, &self.runtime);
            }
        }
        self.book = Some(book);
        Ok(())
    }

    fn take_duty(&mut self, owner: &Owner, now: Instant) -> Result<()> {
        self.book = owner.take_duty(DUTY)?;
        self.generation = None;

        self.earliest_look = match self.book {
            Some(_) => now,
            None => now + Duration::from_secs(2),
        };
        Ok(())
    }

    /// Reads the troubles from the catalog, if that has changed or has not been read for long.
    fn look_if_due(&mut self, owner: &Owner, book: &mut Book, now: Instant) -> Result<()> {
        let generation = if now >= self.earliest_look {
            Some(owner.generation()?)
        } else {
            self.generation
        };
        if generation == self.generation && now < self.latest_look {
            return Ok(());
        }

        let (events, last_event) = events_after(owner, book.last_event)?;
        let snapshot = owner.snapshot()?;
        self.review(owner.config(), book, &troubles(&snapshot, &events));
        book.last_event = Some(last_event);

        self.troubles = troubles(&snapshot, &[]);
        self.generation = generation;

        // Time alone makes an archive stale.
        let fresh = snapshot.archives.iter().filter(|archive| !archive.stale);
        let until_stale =
            fresh.filter_map(|archive| Some(archive.stale_from?.since(snapshot.time)));
        let longest_pause = until_stale.fold(
            (owner.config().period / 8).min(Duration::from_secs(120)),
            Duration::min,
        );
        self.earliest_look = now + 10 * now.elapsed();
        self.latest_look = self.earliest_look.max(now + longest_pause);
        Ok(())
    }

    fn review(&self, config: &Config, book: &mut Book, troubles: &Troubles) {
        let hold = config.alerts.after.min(config.period);
        let sinks = Vec::from_iter(self.outlets.iter().map(|outlet| outlet.name.clone()));

        book.review(troubles, Time::now(), hold, &sinks);
    }
}

pub fn sinks(config: &Config) -> Vec<Sink> {
    let alerts = &config.alerts;

    let mut sinks = Vec::new();
    sinks.extend(alerts.webhook.iter().cloned().map(Sink::Webhook));
    sinks.extend(alerts.slack.iter().cloned().map(Sink::Slack));
    if !alerts.command.is_empty() {
        sinks.push(Sink::Command(alerts.command.clone()));
    }
    sinks
}

/// The events that are news, and the id of the newest. At the first look none is news.
fn events_after(owner: &Owner, last: Option<i64>) -> Result<(Vec<Event>, i64)> {
    let Some(last) = last else {
        let newest = owner.events(0, 1)?.last().map_or(0, |event| event.id);
        return Ok((Vec::new(), newest));
    };

    let events = owner.events(last, u32::MAX)?;
    let newest = events.last().map_or(last, |event| event.id);
    Ok((events, newest))
}

/// A sink, and how the deliveries to it are going.
struct Outlet {
    sink: Sink,
    name: String,
    sending: Option<Delivery>,
    failures: u32,
    retry_at: Instant,
}

struct Delivery {
    alert: Alert,
    task: JoinHandle<std::result::Result<(), String>>,
}

impl Outlet {
    fn new(sink: Sink, now: Instant) -> Outlet {
        Outlet {
            name: sink.name(),
            sink,
            sending: None,
            failures: 0,
            retry_at: now,
        }
    }

    fn is_ready(&self, now: Instant) -> bool {
        self.sending.is_none() && self.retry_at <= now
    }

    fn send_next(&mut self, book: &Book, courier: &Courier, runtime: &Handle) {
        let Some(alert) = book.waiting(&self.name) else {
            return;
        };

        let delivery = courier.clone().deliver(self.sink.clone(), alert.clone());
        self.sending = Some(Delivery {
            alert: alert.clone(),
            task: runtime.spawn(delivery),
        });
    }

    /// Takes the outcome of a delivery that has ended.
    fn collect(&mut self, book: &mut Book, runtime: &Handle) {
        let ended = self.sending.take_if(|delivery| delivery.task.is_finished());
        let Some(Delivery { alert, task }) = ended else {
            return;
        };

        let outcome = runtime
            .block_on(task)
            .unwrap_or_else(|panic| Err(panic.to_string()));
        match outcome {
            Ok(()) => {
                tracing::info!(
                    sink = self.name,
                    kind = alert.kind.word(),
                    status = alert.status.word(),
                    "delivered an alert"
                );
                book.delivered(&self.name, &alert);
                self.failures = 0;
            }
            Err(why) => {
                tracing::warn!(
                    sink = self.name,
                    "an alert could not be delivered, and will be tried again: {why}"
                );
                self.retry_at = Instant::now() + self.backoff();
                self.failures += 1;
            }
        }
    }

    fn backoff(&self) -> Duration {
        let doubled = Duration::from_millis(500 << self.failures.min(16));
        doubled.min(LONGEST_BACKOFF)
    }
}
