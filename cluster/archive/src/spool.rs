//! Temporary files. They have no names, so nothing is left of them however the process ends.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use common::{Error, MachineFault, Result};
use por::Medium;

use crate::media::Window;

/// The folder in which spools are made.
#[derive(Clone)]
pub struct Spools(Arc<Path>);

pub struct Spool {
    file: File,
    folder: Arc<Path>,
}

fn unusable(folder: &Path, error: &io::Error) -> Error {
    Error::io(format!("use the spool in {}", folder.display()), error)
        .hint("free some space there, or set `spool` in holdfast.toml to a folder that has room")
}

/// What had the volume's hash a moment ago no longer has.
pub fn spoiled() -> Error {
    Error::new(MachineFault::Spoiled, "the volume changed in the spool")
        .hint("check this machine's disk and memory")
}

impl Spools {
    pub fn within(folder: &Path) -> Spools {
        Spools(folder.into())
    }

    pub fn free_bytes(&self) -> u64 {
        let disk = rustix::fs::statvfs(&*self.0);
        disk.map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    pub fn create(&self) -> Result<Spool> {
        let folder = self.0.clone();
        let file = tempfile::tempfile_in(&folder).map_err(|error| unusable(&folder, &error))?;
        Ok(Spool { file, folder })
    }
}

impl Spool {
    /// The first `length` bytes.
    pub fn window(&self, length: u64) -> Window<'_> {
        Window {
            file: &self.file,
            path: &self.folder,
            start: 0,
            length,
        }
    }
}

impl Medium for Spool {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let read = self.window(u64::MAX).read(offset, buffer);
        read.map_err(|error| unusable(&self.folder, &error))?;
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = self.file.write_all_at(bytes, offset);
        written.map_err(|error| unusable(&self.folder, &error))?;
        Ok(())
    }
}
