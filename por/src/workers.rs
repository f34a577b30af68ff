//! Runs numbered jobs on a few threads.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

/// Finding this out reads files, so it is done once.
pub(crate) fn all_cores() -> usize {
    static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// Threads for coding stripes. Each holds a batch of them, hence the cap.
pub(crate) fn cores() -> usize {
    all_cores().min(8)
}

/// Runs `job` for each number below `jobs`, giving each thread a state from `start`. Ends early
/// at the first error, or when a job returns false.
pub(crate) fn run<S>(
    threads: usize,
    jobs: u64,
    start: impl Fn() -> S + Sync,
    job: impl Fn(&mut S, u64) -> io::Result<bool> + Sync,
) -> io::Result<()> {
    let next = AtomicU64::new(0);
    let work = || {
        let mut state = start();
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            if number >= jobs {
                return Ok(());
            }
            let outcome = job(&mut state, number);
            if !matches!(outcome, Ok(true)) {
                next.store(jobs, Ordering::Relaxed);
                return outcome.map(drop);
            }
        }
    };
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..jobs.min(threads as u64))
            .map(|_| scope.spawn(work))
            .collect();
        others.into_iter().fold(work(), |outcome, thread| {
            outcome.and(
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            )
        })
    })
}
