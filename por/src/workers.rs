//! Runs numbered jobs on a few threads.

use std::io;
use std::panic::resume_unwind;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// Finding this out reads files, so it is done once.
pub(crate) fn all_cores() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// Threads for coding stripes. Each holds a batch of them, hence the cap.
pub(crate) fn cores() -> usize {
    all_cores().min(8)
}

/// Whether the jobs that have not begun should run.
#[derive(Clone, Copy, PartialEq)]
#[must_use]
pub(crate) enum Next {
    Continue,
    Stop,
}

impl Next {
    pub(crate) fn continue_if(condition: bool) -> Next {
        if condition {
            Next::Continue
        } else {
            Next::Stop
        }
    }
}

/// Runs `job` for each number below `jobs`. Ends early at the first error, or when a job says so.
pub(crate) fn run(
    threads: usize,
    jobs: u64,
    job: impl Fn(u64) -> io::Result<Next> + Sync,
) -> io::Result<()> {
    run_with_state(threads, jobs, || (), |_, number| job(number))
}

/// The same, giving each thread a state from `new_state`.
pub(crate) fn run_with_state<S>(
    threads: usize,
    jobs: u64,
    new_state: impl Fn() -> S + Sync,
    job: impl Fn(&mut S, u64) -> io::Result<Next> + Sync,
) -> io::Result<()> {
    let next_number = AtomicU64::new(0);
    let work = || {
        let mut state = new_state();
        loop {
            let number = next_number.fetch_add(1, Ordering::Relaxed);
            if number >= jobs {
                return Ok(());
            }

            let outcome = job(&mut state, number);
            if !matches!(outcome, Ok(Next::Continue)) {
                next_number.store(jobs, Ordering::Relaxed);
                return outcome.map(drop);
            }
        }
    };

    std::thread::scope(|scope| {
        let others: Vec<_> = (1..jobs.min(threads as u64))
            .map(|_| scope.spawn(work))
            .collect();

        let mut outcome = work();
        for thread in others {
            let theirs = thread.join().unwrap_or_else(|panic| resume_unwind(panic));
            outcome = outcome.and(theirs);
        }
        outcome
    })
}
