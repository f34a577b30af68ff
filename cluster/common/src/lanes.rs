//! Works through a list on a few threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::Result;

/// Files that are read or written at once, on a node that may be far away.
pub const FILES_AT_ONCE: usize = 4;

/// The items are begun in order. After a failure no further one is.
pub fn in_lanes<T: Sync>(
    lanes: usize,
    items: &[T],
    work: impl Fn(&T) -> Result<()> + Sync,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let lane = || {
        while let Some(item) = items.get(next.fetch_add(1, Relaxed)) {
            work(item).inspect_err(|_| next.store(items.len(), Relaxed))?;
        }
        Ok(())
    };

    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..lanes.min(items.len())).map(|_| scope.spawn(lane)));
        threads.into_iter().try_for_each(|thread| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}
