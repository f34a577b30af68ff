//! Volumes in memory, in place of a fleet and a catalog.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use common::{Error, FleetFault, Job, Result, Shutdown, Silent, Version};
use holdfast_archive::exclude::Exclusions;
use holdfast_archive::index::{self, Index, PieceKey};
use holdfast_archive::restoring::{Destination, Restored, Restorer, Selection, Take, VolumeSource};
use holdfast_archive::spool::{Spool, Spools};
use holdfast_archive::staging::IfExists;
use holdfast_archive::storing::{
    self, Carries, Earlier, Input, Label, Packing, StoredFile, VolumeSink, Writer,
};
use holdfast_archive::{OwnFiles, OwnPaths};
use por::{Key, Medium};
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
    /// Files share volumes that are larger than the spool.
    pub has_large_packs: bool,
    /// Runs before the first read of each volume.
    pub meddle_first: Option<Box<dyn Fn()>>,
    /// Runs between the two reads of each volume.
    pub meddle: Option<Box<dyn Fn()>>,
    /// What has been noted since the last version.
    pub noted: Vec<StoredFile>,
    /// So many more volumes are stored before a run is interrupted.
    pub interrupt_after: Option<usize>,
    pub fetched_bytes: std::cell::Cell<u64>,
}

struct Reading<'a>(&'a Shelf);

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

fn key() -> PieceKey {
    PieceKey(Key::new([1; 32]))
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
        let version = self.newest();
        if version.has_an_index_volume() {
            return index::decode(&self.volumes[&version.head()], &version.volumes).unwrap();
        }
        index::of_a_plain_file(version, |id| Reading(self).length(id)).unwrap()
    }

    pub fn stored_bytes(&self) -> usize {
        self.volumes.values().map(Vec::len).sum()
    }

    fn earlier(&self) -> Earlier {
        let lengths = self
            .volumes
            .iter()
            .map(|(id, bytes)| (*id, bytes.len() as u64));
        let reusable = lengths.collect();
        let mut earlier = Earlier::new(self.versions.last().cloned(), reusable);
        earlier.interrupted = self.noted.clone();

        let index = self
            .versions
            .last()
            .map(|_| self.index())
            .unwrap_or_default();
        earlier
            .add_part(
                index,
                self.packing(),
                &Spools::within(&std::env::temp_dir()),
            )
            .unwrap();
        earlier.end_index(&[], self.packing());
        earlier
    }

    fn packing(&self) -> Packing {
        Packing {
            pack_size: if self.has_large_packs { VOLUME } else { PACK } as u64,
            spool_size: PACK as u64,
            volume_size: VOLUME as u64,
            members: None,
        }
    }

    pub fn store<T>(&mut self, fill: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut version = Version::blank("a", self.versions.len() as u32 + 1, Time(0));

        fill(&mut Writer {
            job: Job::new(&Silent, &Shutdown::default()),
            earlier: self.earlier(),
            packing: self.packing(),
            sink: self,
            key: &key(),
            spools: &Spools::within(&std::env::temp_dir()),
            own_files: &no_own_files(),
            version: &mut version,
            footprint: &mut common::Footprint::default(),
        })
    }

    /// Gives what was skipped.
    pub fn store_folder(&mut self, root: &Path) -> Vec<String> {
        self.try_folder(root).unwrap()
    }

    pub fn try_folder(&mut self, root: &Path) -> Result<Vec<String>> {
        let metadata = root.metadata().unwrap();
        self.store(|writer| storing::store_folder(writer, root, &metadata, &Exclusions::default()))
    }

    pub fn restore(&self, part: &str, to: Destination, if_exists: IfExists) -> Result<Restored> {
        let shutdown = Shutdown::default();
        let restorer = Restorer {
            job: Job::new(&Silent, &shutdown),
            source: &mut Reading(self),
            key: &key(),
            own_files: &no_own_files(),
            if_exists,
        };
        restorer.restore(&Selection::of(&self.index(), Path::new(part)), to)
    }

    pub fn restore_file(&self, to: Destination) -> Result<Restored> {
        self.restore("", to, IfExists::Fail)
    }

    pub fn restore_part(&self, part: &str, to: &Path) -> Restored {
        self.restore(part, Destination::Path(to), IfExists::Fail)
            .unwrap()
    }

    /// A volume as it comes back.
    fn served(&self, id: Id) -> Vec<u8> {
        let mut bytes = self.volumes[&id].clone();
        if self.damaged.contains(&id) {
            let half = bytes.len() / 2;
            bytes[half..].fill(0);
        }
        bytes
    }
}

impl VolumeSink for Shelf {
    fn store(&mut self, _: Label, input: Input, carries: Carries) -> Result<Id> {
        if let Some(left) = &mut self.interrupt_after {
            *left = left.checked_sub(1).ok_or_else(Error::interrupted)?;
        }

        self.meddle_first.iter().for_each(|meddle| meddle());
        let bytes = read_all(input.data, input.bytes as usize)?;
        (input.in_order)(0, &bytes);
        self.meddle.iter().for_each(|meddle| meddle());
        (input.confirm)()?;
        if read_all(input.data, bytes.len())? != bytes {
            return Err(holdfast_archive::source_errors::torn());
        }

        let id = Id::random();
        self.volumes.insert(id, bytes);
        if let Some(version) = carries.version(id) {
            self.versions.push(version);
            self.noted.clear();
        }
        Ok(id)
    }

    fn has_bytes(&self, id: Id, input: &Input) -> Result<bool> {
        let bytes = read_all(input.data, input.bytes as usize)?;
        (input.in_order)(0, &bytes);
        Ok(bytes == self.volumes[&id])
    }

    fn was_stored(&self, label: Label) -> bool {
        self.was_begun(label)
    }

    fn was_begun(&self, _: Label) -> bool {
        false
    }

    fn note_files(&mut self, _: Id, files: &[StoredFile]) -> Result<()> {
        self.noted.extend_from_slice(files);
        Ok(())
    }
}

impl VolumeSource for Reading<'_> {
    fn length(&self, volume: Id) -> Result<u64> {
        Ok(self.0.volumes[&volume].len() as u64)
    }

    fn read_ranges(&mut self, volume: Id, ranges: &[Range<u64>], take: Take) -> Result<usize> {
        let bytes = self.0.served(volume);
        for (place, range) in ranges.iter().enumerate() {
            self.0
                .fetched_bytes
                .update(|fetched| fetched + range.end - range.start);
            if !take(place, &bytes[range.start as usize..range.end as usize])? {
                return Ok(place);
            }
        }
        Ok(ranges.len())
    }

    fn fetch(&mut self, volume: Id, into: &dyn Medium) -> Result<()> {
        into.write_at(0, &self.0.served(volume))?;
        if self.0.damaged.contains(&volume) {
            return Err(Error::new(FleetFault::Damage, "beyond mending"));
        }
        Ok(())
    }

    fn has_bytes(&self, volume: Id, data: &dyn Medium) -> Result<bool> {
        let stored = &self.0.volumes[&volume];
        Ok(read_all(data, stored.len())? == *stored)
    }

    fn spool_for(&self, _: Id) -> Result<Spool> {
        Spools::within(&std::env::temp_dir()).create()
    }
}
