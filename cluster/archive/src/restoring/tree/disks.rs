//! Syncs the disks that a tree goes to. That is one call for each, since one for each file would take minutes.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use writeback::Syncing;

#[derive(Clone, Default)]
pub(super) struct Disks {
    /// Something open on each, by its device.
    folders: HashMap<u64, Arc<File>>,
}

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
        Syncing::begin(move || disks.sync())
    }
}
