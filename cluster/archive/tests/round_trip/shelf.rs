//! Volumes in memory, in place of a fleet and a catalog.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use common::{Content, Coverage, Error, FleetFault, Job, Result, Shutdown, Silent, Version};
use globset::GlobSet;
use holdfast_archive::index::{self, Index};
use holdfast_archive::restoring::{Destination, Losses, Restorer, Selection, VolumeSource};
use holdfast_archive::spool::Spools;
use holdfast_archive::staging::IfExists;
use holdfast_archive::storing::{self, Carries, Earlier, Input, Packing, VolumeSink, Writer};
use holdfast_archive::{OwnFiles, OwnPaths};
use por::Medium;
use proto::Id;
use snapshot::Time;
use tempfile::TempDir;

pub const PACK: usize = 1000;
pub const VOLUME: usize = 4000;

#[derive(Default)]
pub struct Shelf {
    pub volumes: HashMap<Id, Vec<u8>>,
    /// Of each of these, only the first half comes back.
    pub damaged: HashSet<Id>,
    pub versions: Vec<Version>,
    /// Runs between the two reads of each volume.
    pub meddle: Option<Box<dyn Fn()>>,
}

struct Reading<'a> {
    shelf: &'a Shelf,
    version: &'a Version,
}

/// A folder to work in.
pub struct Place(TempDir);

impl Place {
    pub fn new() -> Place {
        Place(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, bytes).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }
}

/// The same for the same `seed`.
pub fn noise(seed: u8, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new()
        .update(&[seed])
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

fn no_own_files() -> OwnFiles {
    OwnFiles::find(&OwnPaths {
        home: PathBuf::new(),
        key: PathBuf::new(),
        catalog: PathBuf::new(),
        spool: None,
    })
}

fn read_all(data: &dyn Medium, length: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    data.read_at(0, &mut bytes)?;
    Ok(bytes)
}

impl Shelf {
    pub fn newest(&self) -> &Version {
        self.versions.last().unwrap()
    }

    pub fn index(&self) -> Index {
        index::decode(&self.volumes[&self.newest().head()]).unwrap_or_default()
    }

    pub fn stored_bytes(&self) -> usize {
        self.volumes.values().map(Vec::len).sum()
    }

    fn earlier(&self) -> Earlier {
        let Some(version) = self.versions.last() else {
            return Earlier::default();
        };
        let lengths = version
            .volumes
            .iter()
            .map(|id| (*id, self.volumes[id].len() as u64));
        Earlier {
            version: Some(version.clone()),
            index: self.index(),
            reusable: lengths.collect(),
        }
    }

    pub fn store<T>(&mut self, fill: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut version = Version {
            id: Id::random(),
            archive: "a".into(),
            number: self.versions.len() as u32 + 1,
            created: Time(0),
            bytes: 0,
            content: Content::Stream,
            volumes: Vec::new(),
            adopted: false,
            supersedes: false,
            coverage: Coverage::default(),
        };

        fill(&mut Writer {
            job: Job::new(&Silent, &Shutdown::default()),
            earlier: self.earlier(),
            sink: self,
            packing: Packing {
                pack_size: PACK as u64,
                volume_size: VOLUME as u64,
                members: None,
            },
            spools: &Spools::within(&std::env::temp_dir()),
            own_files: &no_own_files(),
            version: &mut version,
        })
    }

    /// Gives what was skipped.
    pub fn store_folder(&mut self, root: &Path) -> Vec<String> {
        let metadata = root.metadata().unwrap();
        self.store(|writer| storing::store_folder(writer, root, &metadata, &GlobSet::empty()))
            .unwrap()
    }

    fn restore<T>(&self, restore: impl FnOnce(Restorer) -> T) -> T {
        restore(Restorer {
            source: &mut Reading {
                shelf: self,
                version: self.newest(),
            },
            spools: &Spools::within(&std::env::temp_dir()),
            own_files: no_own_files(),
            if_exists: IfExists::Fail,
        })
    }

    pub fn restore_file(&self, to: Destination) -> Result<()> {
        self.restore(|restorer| restorer.restore_file(self.newest(), to))
    }

    pub fn restore_part(&self, part: &str, to: &Path) -> Result<Option<Losses>> {
        let index = self.index();
        let selection = Selection::of(&index, Path::new(part));
        self.restore(|restorer| restorer.restore_selection(&selection, Destination::Path(to)))
    }
}

impl VolumeSink for Shelf {
    fn store(&mut self, id: Id, input: Input, carries: Carries) -> Result<()> {
        let bytes = read_all(input.data, input.bytes as usize)?;
        if let Some(meddle) = &self.meddle {
            meddle();
        }
        (input.confirm)()?;

        self.volumes.insert(id, bytes);
        self.versions.extend(carries.version().cloned());
        Ok(())
    }

    fn has_bytes(&self, id: Id, data: &dyn Medium) -> Result<bool> {
        let stored = &self.volumes[&id];
        Ok(read_all(data, stored.len())? == *stored)
    }
}

impl VolumeSource for Reading<'_> {
    fn length(&self, slot: u32) -> Result<u64> {
        Ok(self.shelf.volumes[&self.version.volumes[slot as usize]].len() as u64)
    }

    fn fetch(&mut self, slot: u32, into: &dyn Medium) -> Result<()> {
        let id = &self.version.volumes[slot as usize];
        let bytes = &self.shelf.volumes[id];
        if self.shelf.damaged.contains(id) {
            into.write_at(0, &bytes[..bytes.len() / 2])?;
            return Err(Error::new(FleetFault::Damage, "beyond mending"));
        }

        into.write_at(0, bytes)?;
        Ok(())
    }
}
