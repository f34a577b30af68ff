//! Writes a new replica in a folder of its own, which is renamed into place.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use tempfile::TempDir;
use writeback::{Flusher, evict, evict_behind};

use super::folders::{ensure_owner_folder, entries, parent, sync_folder};
use crate::store::backend::{Draft, Kept, Object};

pub(super) struct FileDraft {
    parts: HashMap<String, DraftPart>,
    folder: PathBuf,
    /// Removes the folder of a draft that is not to be kept.
    _temporary: Option<TempDir>,
    destination: PathBuf,
}

pub(super) struct KeptFiles {
    folder: PathBuf,
    destination: PathBuf,
    /// How much of each part is to stay.
    retained: HashMap<String, u64>,
}

struct DraftPart {
    file: File,
    length: u64,
    flusher: Flusher,
}

impl DraftPart {
    fn new(file: File, length: u64) -> DraftPart {
        DraftPart {
            file,
            length,
            flusher: Flusher::default(),
        }
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        let written = self.length..self.length + bytes.len() as u64;
        self.length = written.end;

        evict(&self.file, written.clone());
        evict_behind(&self.file, written);
        self.flusher.wrote(&self.file, bytes.len())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.flusher.finish()?;
        self.file.sync_all()
    }
}

impl FileDraft {
    pub(super) fn temporary(folder: TempDir, destination: PathBuf) -> FileDraft {
        FileDraft {
            parts: HashMap::new(),
            folder: folder.path().to_owned(),
            _temporary: Some(folder),
            destination,
        }
    }
}

impl Draft for FileDraft {
    fn append(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        if let Some(part) = self.parts.get_mut(name) {
            return part.append(bytes);
        }

        let file = File::create_new(self.folder.join(name))?;
        let part = DraftPart::new(file, 0);
        let part = self.parts.entry(name.to_owned()).or_insert(part);
        part.append(bytes)
    }

    fn commit(mut self: Box<Self>) -> io::Result<()> {
        for part in self.parts.values_mut() {
            part.sync()?;
        }
        sync_folder(&self.folder)?;

        let owner = parent(&self.destination);
        ensure_owner_folder(owner)?;

        // Renaming onto a folder that has parts fails, so a replica is never replaced.
        fs::rename(&self.folder, &self.destination)?;
        sync_folder(owner)
    }
}

impl KeptFiles {
    pub(super) fn new(folder: PathBuf, destination: PathBuf) -> KeptFiles {
        KeptFiles {
            folder,
            destination,
            retained: HashMap::new(),
        }
    }
}

impl Kept for KeptFiles {
    fn open(&self, part: &str) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(File::open(self.folder.join(part))?))
    }

    fn retain(&mut self, part: &str, bytes: &[u8]) -> io::Result<()> {
        *self.retained.entry(part.to_owned()).or_default() += bytes.len() as u64;
        Ok(())
    }

    fn go_on(self: Box<Self>) -> io::Result<Box<dyn Draft>> {
        if !self.folder.is_dir() {
            fs::create_dir(&self.folder)?;
        }
        for part in entries(&self.folder)? {
            if !self
                .retained
                .contains_key(&*part.file_name().to_string_lossy())
            {
                fs::remove_file(part.path())?;
            }
        }

        let mut parts = HashMap::new();
        for (name, length) in self.retained {
            let file = File::options().append(true).open(self.folder.join(&name))?;
            file.set_len(length)?;
            parts.insert(name, DraftPart::new(file, length));
        }

        Ok(Box::new(FileDraft {
            parts,
            folder: self.folder,
            _temporary: None,
            destination: self.destination,
        }))
    }
}
