//! The folder that keeps, encrypted, the volumes that no node could take.

use std::fs;
use std::path::PathBuf;

use common::Result;
use decide::gate::RescuePermit;
use wire::Id;

use super::folder::Home;

/// Each file in it is named after its volume.
#[derive(Clone)]
pub(crate) struct RescueFolder(Home);

const FOLDER: &str = "rescue";

impl RescueFolder {
    pub(crate) fn of(home: &Home) -> RescueFolder {
        RescueFolder(home.clone())
    }

    pub(crate) fn path(&self, volume: Id) -> PathBuf {
        self.0.dir().join(FOLDER).join(volume.to_string())
    }

    /// The same, once the folder is there.
    pub(crate) fn prepare(&self, volume: Id) -> Result<PathBuf> {
        self.0.folder(FOLDER)?;
        Ok(self.path(volume))
    }

    /// The volumes that have a rescue file.
    pub(crate) fn list(&self) -> Vec<Id> {
        let entries = fs::read_dir(self.0.dir().join(FOLDER))
            .into_iter()
            .flatten()
            .flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect()
    }

    pub(crate) fn remove(&self, permit: RescuePermit) {
        // One that stays behind only takes room, and is tried again.
        let _ = fs::remove_file(self.path(permit.volume()));
    }
}
