//! What long work carries along: a way to show progress, and a limit on its traffic.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use common::Result;
use parking_lot::Mutex;
use snapshot::Progress;

use crate::owner::Owner;

/// Whoever waits for long work. It is called from several threads.
pub trait Observer: Sync {
    fn progress(&self, _progress: &Progress) {}
    /// Something went wrong, and the work goes on.
    fn warn(&self, _message: &str) {}
    /// Something is worth knowing, and no fault.
    fn note(&self, _message: &str) {}
}

/// Nobody.
pub struct Silent;

impl Observer for Silent {}

/// A limit in bytes a second, which several jobs can share.
pub(crate) struct Throttle {
    rate: Option<u64>,
    free_at: Mutex<Instant>,
}

impl Throttle {
    pub(crate) fn new(rate: Option<u64>) -> Arc<Throttle> {
        Arc::new(Throttle { rate, free_at: Mutex::new(Instant::now()) })
    }

    /// When `bytes` more will have been paid for.
    fn charge(&self, bytes: usize) -> Option<Instant> {
        let cost = Duration::from_secs_f64(bytes as f64 / self.rate? as f64);
        let mut free_at = self.free_at.lock();
        // A little credit is kept, so that the time spent sending counts towards the wait.
        let earliest =
            Instant::now().checked_sub(Duration::from_millis(250)).unwrap_or_else(Instant::now);
        *free_at = (*free_at).max(earliest) + cost;
        Some(*free_at)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    pub(crate) owner: &'a Arc<Owner>,
    pub(crate) observer: &'a dyn Observer,
    pub(crate) throttle: &'a Throttle,
}

/// One step of a job, measured in bytes.
pub(crate) struct Step<'a> {
    job: Job<'a>,
    name: &'static str,
    done: AtomicU64,
    total: u64,
}

impl<'a> Job<'a> {
    pub(crate) fn step(self, name: &'static str, total: u64) -> Step<'a> {
        self.observer.progress(&Progress { step: name.into(), total, ..Progress::default() });
        Step { job: self, name, done: AtomicU64::new(0), total }
    }

    /// Waits until the limit allows `bytes` more traffic.
    pub(crate) fn pace(self, bytes: usize) -> Result<()> {
        let until = self.throttle.charge(bytes);
        while let Some(left) = until.and_then(|until| until.checked_duration_since(Instant::now()))
        {
            self.owner.shutdown.check()?;
            std::thread::sleep(left.min(Duration::from_millis(100)));
        }
        self.owner.shutdown.check()
    }
}

impl Step<'_> {
    /// Fails if the process is stopping.
    pub(crate) fn advance(&self, bytes: usize) -> Result<()> {
        let done = self.done.fetch_add(bytes as u64, Relaxed) + bytes as u64;
        self.job.observer.progress(&Progress {
            step: self.name.into(),
            done,
            total: self.total,
            ..Progress::default()
        });
        self.job.owner.shutdown.check()
    }
}
