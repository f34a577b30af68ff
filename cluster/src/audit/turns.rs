//! Lets only one visit at a time in this process challenge a replica.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use wire::Id;

#[derive(Default)]
pub(super) struct Turns(Mutex<HashMap<Id, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    pub(super) async fn wait_for(&self, replica: Id) -> OwnedMutexGuard<()> {
        self.lock_of(replica).lock_owned().await
    }

    fn lock_of(&self, replica: Id) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);

        let lock = locks
            .get(&replica)
            .and_then(Weak::upgrade)
            .unwrap_or_default();
        locks.insert(replica, Arc::downgrade(&lock));
        lock
    }
}
