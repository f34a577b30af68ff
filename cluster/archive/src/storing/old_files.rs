//! The files of a folder as they were last stored. They are asked for in the order of the walk, so only
//! a few are in memory at a time.

use std::collections::HashMap;

use common::Result;

use super::earlier::{Earlier, StoredFile};
use crate::index::{Contents, Cursor, Fingerprint, SpooledEntries, in_order};

pub(super) struct OldFiles {
    entries: SpooledEntries,
    cursor: Cursor,
    /// Those that an interrupted run has stored since.
    interrupted: HashMap<Vec<u8>, Contents>,
    /// Those that the version before had to skip, as they were last stored.
    skipped: HashMap<Vec<u8>, Fingerprint>,
}

impl OldFiles {
    pub(super) fn take_from(earlier: &mut Earlier) -> OldFiles {
        let mut interrupted = HashMap::new();
        for StoredFile { path, contents } in std::mem::take(&mut earlier.interrupted) {
            if earlier.can_serve_again(&contents) {
                interrupted.insert(path, contents);
            }
        }

        let skipped = std::mem::take(&mut earlier.skipped).into_iter();
        OldFiles {
            entries: std::mem::take(&mut earlier.entries),
            cursor: Cursor::default(),
            interrupted,
            skipped: skipped
                .filter_map(|skip| Some((skip.path, skip.last_stored?)))
                .collect(),
        }
    }

    /// One whose name comes before the last that was asked for may not be found.
    pub(super) fn get(&mut self, name: &[u8]) -> Result<Option<Contents>> {
        if let Some(contents) = self.interrupted.get(name) {
            return Ok(Some(contents.clone()));
        }

        while self
            .cursor
            .peek(&self.entries)?
            .is_some_and(|entry| in_order(&entry.path, name).is_lt())
        {
            self.cursor.take(&self.entries)?;
        }

        let entry = self
            .cursor
            .peek(&self.entries)?
            .filter(|entry| entry.path == name);
        Ok(entry.and_then(|entry| entry.contents().cloned()))
    }

    pub(super) fn skipped(&self, name: &[u8]) -> Option<Fingerprint> {
        self.skipped.get(name).copied()
    }
}
