//! What long work carries along: a way to show progress, a limit on its traffic, its patience,
//! and the word to stop.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use snapshot::{Progress, Stage};

use crate::bandwidth::Throttle;
use crate::error::Result;
use crate::patience::{Awaited, Patience, Stake};
use crate::shutdown::Shutdown;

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

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub observer: &'a dyn Observer,
    pub shutdown: &'a Shutdown,
    throttle: Option<&'a Throttle>,
    /// Without it, nothing is waited for.
    patience: Option<&'a Patience>,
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
            patience: None,
        }
    }

    #[must_use]
    pub fn throttled(self, throttle: &'a Throttle) -> Job<'a> {
        Job {
            throttle: Some(throttle),
            ..self
        }
    }

    #[must_use]
    pub fn patient(self, patience: &'a Patience) -> Job<'a> {
        Job {
            patience: Some(patience),
            ..self
        }
    }

    #[must_use]
    pub fn impatient(self) -> Job<'a> {
        Job {
            patience: None,
            ..self
        }
    }

    pub fn is_patient(self) -> bool {
        self.patience
            .is_some_and(|patience| !patience.limit.is_zero())
    }

    /// Pauses before these nodes are tried again. False if the time for all of them is up.
    pub fn wait_for(self, awaited: &[Awaited], stake: Stake) -> Result<bool> {
        self.shutdown.check()?;
        let chance = f64::from(u16::from_le_bytes(proto::random())) / 65_536.0;
        let pause = self
            .patience
            .and_then(|patience| patience.pause(awaited, stake, Instant::now(), chance));
        let Some(pause) = pause else { return Ok(false) };

        for line in &pause.lines {
            self.observer.note(line);
        }
        self.sleep_until(Instant::now() + pause.length)?;
        Ok(true)
    }

    /// The node has brought the job further than it ever was, so its time begins anew.
    pub fn note_progress(self, node: &str) {
        if let Some(patience) = self.patience {
            patience.note_progress(node);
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

    /// The limit just now, in bytes a second.
    pub fn rate(self) -> Option<u64> {
        self.throttle?.rate()
    }

    /// Waits until the limit allows `bytes` more traffic.
    pub fn pace(self, bytes: usize) -> Result<()> {
        match self.throttle.and_then(|throttle| throttle.charge(bytes)) {
            Some(until) => self.sleep_until(until),
            None => self.shutdown.check(),
        }
    }

    fn sleep_until(self, until: Instant) -> Result<()> {
        while let Some(left) = until.checked_duration_since(Instant::now()) {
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
