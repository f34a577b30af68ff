//! Keeps in memory what is costly to read from a replica at every request.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::backend::Place;

/// Replicas whose patches or members are kept in memory.
const CAPACITY: usize = 16;

pub(super) struct Cache<T> {
    entries: Mutex<HashMap<Place, Arc<T>>>,
}

impl<T> Cache<T> {
    pub(super) fn new() -> Cache<T> {
        Cache {
            entries: Mutex::default(),
        }
    }

    pub(super) fn get(&self, place: Place) -> Option<Arc<T>> {
        self.entries.lock().get(&place).cloned()
    }

    pub(super) fn insert(&self, place: Place, value: T) -> Arc<T> {
        let mut entries = self.entries.lock();
        if entries.len() >= CAPACITY {
            entries.clear();
        }

        let value = Arc::new(value);
        entries.insert(place, value.clone());
        value
    }

    pub(super) fn remove(&self, place: Place) {
        self.entries.lock().remove(&place);
    }
}
