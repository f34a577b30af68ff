//! Syncs the disks that a tree goes to. That is one call for each, since one for each file would take minutes.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

#[derive(Clone, Default)]
pub(super) struct Disks {
    /// Something open on each, by its device.
    folders: HashMap<u64, Arc<File>>,
}

/// A sync that runs beside the restore.
#[must_use]
pub(super) struct Syncing(JoinHandle<io::Result<()>>);

impl Disks {
    pub(super) fn note(&mut self, folder: File) -> io::Result<()> {
        let device = folder.metadata()?.dev();
        self.folders.entry(device).or_insert(Arc::new(folder));
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        for folder in self.folders.values() {
            rustix::fs::syncfs(folder)?;
        }
        Ok(())
    }

    /// `None` if there is no thread to spare.
    pub(super) fn begin_sync(&self) -> Option<Syncing> {
        let disks = self.clone();
        let thread = Builder::new().spawn(move || disks.sync());
        thread.ok().map(Syncing)
    }
}

impl Syncing {
    pub(super) fn has_ended(&self) -> bool {
        self.0.is_finished()
    }

    pub(super) fn wait(self) -> io::Result<()> {
        let panicked = |_| Err(io::Error::other("a sync ended in a panic"));
        self.0.join().unwrap_or_else(panicked)
    }
}
