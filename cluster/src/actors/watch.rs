//! The supervisor's look at the catalog: it writes the heartbeat, and scans if anything has changed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use catalog::{Catalog, Entry, Tx, Worker};
use common::Result;
use snapshot::{EventKind, Level, Order};
use wire::PeerId;

use super::parts::AuditorParts;
use super::scan::{Scan, scan};

const LONGEST_BETWEEN_HEARTBEATS: Duration = Duration::from_secs(5);
/// Time alone makes certificates lapse, so a scan comes even if nothing has changed.
const LONGEST_BETWEEN_SCANS: Duration = Duration::from_secs(600);
/// A scan that was merely held up must not put off the next for long.
const LONGEST_REST: Duration = Duration::from_secs(30);

/// What is remembered from one look to the next.
#[derive(Clone)]
pub(super) struct Watch {
    worker: Worker,
    /// Of the catalog at the last scan; `None` if the next look has to scan.
    generation: Option<i64>,
    last_order: i64,
    is_cut_off: bool,
    last_heartbeat: Option<Instant>,
    /// This auditor's nodes, where it shares them with others.
    held: Option<Arc<HashSet<PeerId>>>,
    no_scan_before: Instant,
    scan_by: Instant,
    /// Looks in a row that found a change.
    changes: u32,
}

impl Watch {
    pub(super) fn begin(parts: &AuditorParts) -> Result<Watch> {
        let worker = Worker {
            auditor: true,
            ..parts.workshop.membership.worker()?
        };
        let now = Instant::now();
        let period = humantime::format_duration(parts.config.period);
        let message = format!("the auditor started, with a period of {period}");

        let last_order = parts.workshop.transfers.catalog.write(|tx| {
            tx.enlist(&worker)?;
            tx.watch(Duration::ZERO)?;
            tx.log(Entry::new(Level::Info, EventKind::Started, message))?;
            tx.last_order()
        })?;
        parts.heartbeat.record(now);

        Ok(Watch {
            worker,
            generation: None,
            last_order,
            is_cut_off: false,
            last_heartbeat: None,
            held: None,
            no_scan_before: now,
            scan_by: now,
            changes: 0,
        })
    }

    /// Has the next look scan, whether or not anything has changed.
    pub(super) fn forget(&mut self) {
        self.generation = None;
    }

    pub(super) fn look(&mut self, parts: &AuditorParts) -> Result<Option<Scan>> {
        let catalog = &parts.workshop.transfers.catalog;
        let period = parts.config.period;
        let started = Instant::now();

        let interval = heartbeat_interval(catalog, period);
        if self
            .last_heartbeat
            .is_none_or(|last| started - last >= interval)
        {
            self.write_heartbeat(catalog, interval, started)?;
            parts.heartbeat.record(started);
        }
        if started < self.no_scan_before {
            return Ok(None);
        }

        let Some(scan) = catalog.read(|tx| self.scan_if_due(tx, parts, started))? else {
            self.changes = 0;
            return Ok(None);
        };

        // A scan reads the whole fleet. One that never stops changing is scanned ever less often,
        // down to a fortieth of the time.
        self.changes = self.changes.saturating_add(1);
        let rest = 10 * self.changes.min(4) * started.elapsed();
        self.no_scan_before = started + rest.min(LONGEST_REST);
        self.scan_by = started + (period / 8).min(LONGEST_BETWEEN_SCANS);
        Ok(Some(scan))
    }

    fn write_heartbeat(
        &mut self,
        catalog: &Catalog,
        interval: Duration,
        now: Instant,
    ) -> Result<()> {
        // Time in which the nodes could not be watched does not count against them.
        let was_watching = !self.is_cut_off && self.last_heartbeat.is_some();
        let watched = if was_watching {
            2 * interval + Duration::from_secs(1)
        } else {
            Duration::ZERO
        };
        self.last_heartbeat = Some(now);

        let held = catalog.write(|tx| {
            tx.enlist(&self.worker)?;
            tx.watch(watched)?;
            tx.reap()?;
            tx.thin(tx.clock())?;

            if !catalog.is_shared() {
                return Ok(None);
            }
            Ok(Some(Arc::new(tx.share_nodes(self.worker.id)?)))
        })?;

        if held != self.held {
            self.held = held;
            self.generation = None;
            self.no_scan_before = now;
        }
        Ok(())
    }

    fn scan_if_due(
        &mut self,
        tx: &mut Tx,
        parts: &AuditorParts,
        now: Instant,
    ) -> Result<Option<Scan>> {
        let generation = Some(tx.generation()?);
        if generation == self.generation && now < self.scan_by {
            return Ok(None);
        }

        let (numbers, orders): (Vec<i64>, Vec<Order>) =
            tx.orders_after(self.last_order)?.into_iter().unzip();
        let is_ours = |node| self.held.as_ref().is_none_or(|held| held.contains(&node));
        let scan = scan(tx, parts, &orders, is_ours)?;

        self.generation = generation;
        self.last_order = numbers.last().copied().unwrap_or(self.last_order);
        self.is_cut_off = scan.is_cut_off;
        Ok(Some(scan))
    }
}

fn heartbeat_interval(catalog: &Catalog, period: Duration) -> Duration {
    let shortest = catalog.lease().map_or(period, |lease| lease.min(period));
    (shortest / 4).min(LONGEST_BETWEEN_HEARTBEATS)
}
