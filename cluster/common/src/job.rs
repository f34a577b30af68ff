//! What long work carries along: a way to show progress, a limit on its traffic, and the word to stop.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use snapshot::{Progress, Stage};

use crate::error::Result;
use crate::shutdown::Shutdown;

/// Credit that a throttle keeps, so that the time spent sending counts towards the wait.
const CREDIT: Duration = Duration::from_millis(250);
/// How often work that is held back looks whether it should stop.
const NAP: Duration = Duration::from_millis(100);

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
pub struct Throttle {
    rate: Option<u64>,
    free_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(rate: Option<u64>) -> Throttle {
        Throttle {
            rate,
            free_at: Mutex::new(Instant::now()),
        }
    }

    /// When `bytes` more will have been paid for.
    fn charge(&self, bytes: usize) -> Option<Instant> {
        let cost = Duration::from_secs_f64(bytes as f64 / self.rate? as f64);
        let mut free_at = self.free_at.lock();

        let earliest = Instant::now()
            .checked_sub(CREDIT)
            .unwrap_or_else(Instant::now);
        *free_at = (*free_at).max(earliest) + cost;
        Some(*free_at)
    }
}

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub observer: &'a dyn Observer,
    pub shutdown: &'a Shutdown,
    throttle: Option<&'a Throttle>,
}

/// Counts the bytes of one stage of a job.
pub struct Meter<'a> {
    job: Job<'a>,
    stage: Stage,
    done: AtomicU64,
    total: u64,
}

impl<'a> Job<'a> {
    pub fn new(observer: &'a dyn Observer, shutdown: &'a Shutdown) -> Job<'a> {
        Job {
            observer,
            shutdown,
            throttle: None,
        }
    }

    #[must_use]
    pub fn throttled(self, throttle: &'a Throttle) -> Job<'a> {
        Job {
            throttle: Some(throttle),
            ..self
        }
    }

    /// Shows that a stage of `total` bytes begins; zero if that is not known.
    pub fn begin(self, stage: Stage, total: u64) -> Meter<'a> {
        self.observer.progress(&Progress {
            step: stage.clone(),
            total,
            ..Progress::default()
        });
        Meter {
            job: self,
            stage,
            done: AtomicU64::new(0),
            total,
        }
    }

    /// Waits until the limit allows `bytes` more traffic.
    pub fn pace(self, bytes: usize) -> Result<()> {
        let until = self.throttle.and_then(|throttle| throttle.charge(bytes));
        let left = || until?.checked_duration_since(Instant::now());

        while let Some(left) = left() {
            self.shutdown.check()?;
            std::thread::sleep(left.min(NAP));
        }
        self.shutdown.check()
    }
}

impl Meter<'_> {
    /// Fails if the process is stopping.
    pub fn advance(&self, bytes: usize) -> Result<()> {
        let done = self.done.fetch_add(bytes as u64, Relaxed) + bytes as u64;
        let progress = Progress {
            step: self.stage.clone(),
            done,
            total: self.total,
            ..Progress::default()
        };

        self.job.observer.progress(&progress);
        self.job.shutdown.check()
    }
}
