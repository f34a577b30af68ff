//! Runs beside the auditor, and tells others how things stand: metrics, alerts and the heartbeat.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster::{Doing, Owner, Result};
use monitor::alerts::{Alert, Book, Courier, Sink, Troubles, troubles};
use monitor::http::{self, Pages};
use monitor::metrics::Page;
use snapshot::Time;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;

const DUTY: &str = "alerts";
/// The longest pause before a delivery is tried again.
const LONGEST_RETRY: Duration = Duration::from_secs(300);

struct AuditorPages(watch::Receiver<Arc<Owner>>);

impl Pages for AuditorPages {
    fn metrics(&self) -> std::result::Result<String, String> {
        let owner = self.0.borrow().clone();
        owner
            .snapshot()
            .map(|snapshot| Page::from(&snapshot).text())
            .map_err(|error| error.message)
    }

    fn health(&self) -> std::result::Result<(), String> {
        if self.0.borrow().is_auditing() {
            Ok(())
        } else {
            Err("the auditor cannot write to its catalog".into())
        }
    }
}

struct Outlet {
    sink: Sink,
    name: String,
    sending: Option<(Alert, JoinHandle<std::result::Result<(), String>>)>,
    failures: u32,
    retry: Instant,
}

pub struct Watchman {
    owner: Arc<Owner>,
    shown: watch::Sender<Arc<Owner>>,
    runtime: Handle,
    courier: Option<Courier>,
    outlets: Vec<Outlet>,
    /// `None` while another auditor sends the alerts.
    book: Option<Book>,
    troubles: Troubles,
    generation: i64,
    /// No look comes before the first, and one comes by the second.
    rest: (Instant, Instant),
    next_beat: Instant,
}

impl Watchman {
    pub fn start(owner: Arc<Owner>, runtime: &Handle) -> Result<Watchman> {
        let shown = watch::Sender::new(owner.clone());
        if let Some(address) = owner.config().metrics {
            let bound = runtime.block_on(http::serve(
                address,
                Arc::new(AuditorPages(shown.subscribe())),
            ));
            let bound = bound
                .doing(|| format!("serve metrics on {address}"))
                .map_err(|error| error.hint("choose another address"))?;
            tracing::info!("serving metrics at http://{bound}/metrics");
        }
        let (alerts, now) = (&owner.config().alerts, Instant::now());
        let command = (!alerts.command.is_empty()).then(|| Sink::Command(alerts.command.clone()));
        let sinks = alerts
            .webhook
            .iter()
            .cloned()
            .map(Sink::Webhook)
            .chain(alerts.slack.iter().cloned().map(Sink::Slack))
            .chain(command);
        let mut outlets = Vec::from_iter(sinks.map(|sink| Outlet {
            name: sink.name(),
            sink,
            sending: None,
            failures: 0,
            retry: now,
        }));
        outlets.sort_by(|a, b| a.name.cmp(&b.name));
        outlets.dedup_by(|a, b| a.name == b.name);
        let courier = (!outlets.is_empty() || !alerts.heartbeat.is_empty()).then(Courier::default);
        Ok(Watchman {
            owner,
            shown,
            runtime: runtime.clone(),
            courier,
            outlets,
            book: None,
            troubles: Troubles::new(),
            generation: -1,
            rest: (now, now),
            next_beat: now,
        })
    }

    /// Goes on for a new `owner`, which has none of the old one's duties.
    pub fn serve(&mut self, owner: Arc<Owner>) {
        self.shown.send_replace(owner.clone());
        (self.owner, self.book) = (owner, None);
    }

    /// Does whatever is due. It never waits for a receiver.
    pub fn step(&mut self) {
        let Some(courier) = self.courier.clone() else {
            return;
        };
        let (alerts, now) = (&self.owner.config().alerts, Instant::now());
        if now >= self.next_beat && self.owner.is_auditing() {
            self.next_beat = now + alerts.heartbeat_every;
            for beat in alerts
                .heartbeat
                .iter()
                .map(|url| courier.clone().beat(url.clone()))
            {
                self.runtime.spawn(async {
                    beat.await
                        .inspect_err(|why| tracing::warn!("the heartbeat failed: {why}"))
                });
            }
        }
        // The auditor reports trouble with the catalog, and the missing heartbeat tells of it.
        if !self.outlets.is_empty() && self.alert(&courier).is_err() {
            (self.book, self.rest.0) = (None, now + Duration::from_secs(1));
        }
    }

    fn alert(&mut self, courier: &Courier) -> Result<()> {
        let (owner, now) = (self.owner.clone(), Instant::now());
        if self.book.is_none() && now >= self.rest.0 {
            (self.book, self.generation) = (owner.take_duty(DUTY)?, -1);
            self.rest.0 = if self.book.is_some() {
                now
            } else {
                now + Duration::from_secs(2)
            };
        }
        let Some(mut book) = self.book.clone() else {
            return Ok(());
        };
        let (period, sinks) = (
            owner.config().period,
            Vec::from_iter(self.outlets.iter().map(|outlet| outlet.name.clone())),
        );
        let hold = owner.config().alerts.after.min(period);
        let generation = if now >= self.rest.0 {
            owner.generation()?
        } else {
            self.generation
        };
        if generation != self.generation || now >= self.rest.1 {
            let events = owner.events(
                book.last_event.unwrap_or(0),
                if book.last_event.is_some() {
                    u32::MAX
                } else {
                    1
                },
            )?;
            let snapshot = owner.snapshot()?;
            book.review(
                &troubles(
                    &snapshot,
                    if book.last_event.is_some() {
                        &events
                    } else {
                        &[]
                    },
                ),
                Time::now(),
                hold,
                &sinks,
            );
            book.last_event = Some(
                events
                    .last()
                    .map_or(book.last_event.unwrap_or(0), |event| event.id),
            );
            (self.troubles, self.generation) = (troubles(&snapshot, &[]), generation);
            let rest = now + 10 * now.elapsed();
            self.rest = (
                rest,
                rest.max(now + (period / 8).min(Duration::from_secs(120))),
            );
        }
        book.review(&self.troubles, Time::now(), hold, &sinks);
        self.outlets
            .iter_mut()
            .for_each(|outlet| outlet.collect(&mut book, &self.runtime));
        // Stored before it is sent: an alert may then come twice after a crash, but never not at all.
        if Some(&book) != self.book.as_ref() && !owner.keep_duty(DUTY, &book)? {
            self.book = None;
            return Ok(());
        }
        for outlet in self
            .outlets
            .iter_mut()
            .filter(|outlet| outlet.sending.is_none() && outlet.retry <= now)
        {
            let send = |alert: &Alert| {
                (
                    alert.clone(),
                    self.runtime
                        .spawn(courier.clone().deliver(outlet.sink.clone(), alert.clone())),
                )
            };
            outlet.sending = book.waiting(&outlet.name).map(send);
        }
        self.book = Some(book);
        Ok(())
    }
}

impl Outlet {
    /// Takes the outcome of a delivery that has ended.
    fn collect(&mut self, book: &mut Book, runtime: &Handle) {
        let Some((alert, delivery)) = self.sending.take_if(|(_, delivery)| delivery.is_finished())
        else {
            return;
        };
        match runtime
            .block_on(delivery)
            .unwrap_or_else(|panic| Err(panic.to_string()))
        {
            Ok(()) => {
                tracing::info!(
                    sink = self.name,
                    kind = alert.kind,
                    status = alert.status,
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
                self.retry = Instant::now()
                    + LONGEST_RETRY.min(Duration::from_millis(500 << self.failures.min(16)));
                self.failures += 1;
            }
        }
    }
}
