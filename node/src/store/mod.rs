//! The replicas that a node keeps, each owner's in a namespace of its own.
//!
//! Everything here blocks. Nothing stays open between requests, so a part that was deleted, or
//! a disk that was swapped, is seen at the next one.

mod backend;
mod bucket;
mod census;
mod export;
mod files;
mod patch;
mod quota;
mod records;
mod replica;
mod upload;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

pub(crate) use backend::Backend;
use backend::{Object, Place};
pub(crate) use bucket::Bucket;
pub use export::Export;
use export::{Members, Mirrored};
pub(crate) use files::{Files, write_new};
use parking_lot::Mutex;
use patch::Overlay;
use quota::Quota;
pub(crate) use replica::Replica;
pub(crate) use upload::Upload;
use upload::{MIRROR, manifest_name};
use wire::{Denial, Id, Mirror, PeerId, Reason, Target, limits};

/// Replicas whose patches or members are kept in memory.
const REMEMBERED: usize = 16;

fn remember<T>(cache: &Mutex<HashMap<Place, Arc<T>>>, place: Place, value: T) -> Arc<T> {
    let mut cache = cache.lock();
    if cache.len() >= REMEMBERED {
        cache.clear();
    }
    cache
        .entry(place)
        .insert_entry(Arc::new(value))
        .get()
        .clone()
}

pub(crate) struct Store {
    backend: Arc<dyn Backend>,
    quota: Arc<Quota>,
    append_only: bool,
    overlays: Mutex<HashMap<Place, Arc<Overlay>>>,
    exports: Vec<Export>,
    members: Mutex<HashMap<Place, Arc<Members>>>,
    /// Held while a new patch or manifest is given its number.
    appending: Mutex<()>,
}

impl Store {
    pub(crate) fn new(
        backend: Arc<dyn Backend>,
        quota: Option<u64>,
        append_only: bool,
        exports: Vec<Export>,
    ) -> Store {
        let quota = Arc::new(Quota::new(backend.clone(), quota));
        Store {
            backend,
            quota,
            append_only,
            overlays: Mutex::default(),
            exports,
            members: Mutex::default(),
            appending: Mutex::default(),
        }
    }

    pub(crate) fn lanes(&self) -> usize {
        self.backend.lanes()
    }

    pub(crate) fn append_only(&self) -> bool {
        self.append_only
    }

    fn blame(&self, error: io::Error) -> Denial {
        backend::blame(&*self.backend, &error)
    }

    /// Room for more, if it is known.
    pub(crate) fn free_bytes(&self) -> Result<Option<u64>, Denial> {
        self.backend
            .check()
            .and_then(|()| self.quota.free())
            .map_err(|error| self.blame(error))
    }

    pub(crate) fn list(&self, owner: PeerId, after: Option<Id>) -> Result<Vec<Id>, Denial> {
        self.page(self.backend.replicas(owner), after)
    }

    /// One page of what was `listed`, unless the disk is away and merely looked empty.
    fn page(&self, listed: io::Result<Vec<Id>>, after: Option<Id>) -> Result<Vec<Id>, Denial> {
        let unavailable = |error: io::Error| Denial::new(Reason::Unavailable, error);
        let mut ids = listed.map_err(unavailable)?;
        self.backend.check().map_err(unavailable)?;

        ids.retain(|&id| Some(id) > after);
        ids.sort_unstable();
        ids.truncate(limits::PAGE);
        Ok(ids)
    }

    fn parts(&self, place: Place) -> Result<Vec<String>, Denial> {
        self.backend.parts(place).map_err(|error| self.blame(error))
    }

    /// Opens a replica with the patches numbered below `patches`.
    pub(crate) fn open(
        &self,
        owner: PeerId,
        target: Target,
        patches: u32,
    ) -> Result<Replica, Denial> {
        let place = Place {
            owner,
            replica: target.replica,
        };
        let parts = self.parts(place)?;
        let mirrored = parts
            .iter()
            .any(|part| part == MIRROR)
            .then(|| self.mirrored(place))
            .transpose()?;
        let mut numbers = patch::numbers(&parts);
        numbers.retain(|&number| number < patches);
        let known = self
            .overlays
            .lock()
            .get(&place)
            .filter(|known| known.numbers() == numbers)
            .cloned();
        let overlay = match known {
            None if !numbers.is_empty() => remember(
                &self.overlays,
                place,
                Overlay::load(&*self.backend, place, numbers)?,
            ),
            known => known.unwrap_or_default(),
        };
        Ok(Replica::new(
            self.backend.clone(),
            place,
            target.shape,
            overlay,
            mirrored,
        ))
    }

    fn mirrored(&self, place: Place) -> Result<Mirrored, Denial> {
        let load = || {
            let mirror = Mirror::from_bytes(&self.small_part(place, MIRROR)?);
            Ok(remember(
                &self.members,
                place,
                mirror
                    .ok_or(Denial::new(Reason::Missing, "its list of files is damaged"))?
                    .into(),
            ))
        };
        let known = self.members.lock().get(&place).cloned();
        Mirrored::open(&self.exports, known.map_or_else(load, Ok::<_, Denial>)?)
    }

    pub(crate) fn inspect(&self, owner: PeerId, replica: Id) -> Result<Vec<u8>, Denial> {
        Ok(wire::Amiss::list_to_bytes(
            &self.mirrored(Place { owner, replica })?.inspect()?,
        ))
    }

    pub(crate) fn mirror_files(
        &self,
        owner: PeerId,
        replica: Id,
        after: &[u8],
    ) -> Result<Vec<u8>, Denial> {
        Ok(self
            .mirrored(Place { owner, replica })?
            .files(after)?
            .to_bytes())
    }

    pub(crate) fn write_back(
        &self,
        owner: PeerId,
        replica: Id,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), Denial> {
        if self.append_only {
            Err(Reason::AppendOnly.into())
        } else {
            self.mirrored(Place { owner, replica })?
                .write(offset, bytes)
        }
    }

    /// With a `mirror`, the replica's data is in exported files.
    pub(crate) fn upload(
        &self,
        owner: PeerId,
        target: Target,
        mirror: Option<&[u8]>,
    ) -> Result<Upload, Denial> {
        if let Some(mirror) = mirror {
            let export = Mirror::from_bytes(mirror)
                .ok_or(Denial::new(
                    Reason::Invalid,
                    "the list of files is not valid",
                ))?
                .export;
            let unknown = || {
                Denial::new(
                    Reason::Invalid,
                    format!(
                        "it exports nothing as {export:?}; start it with --export {export}=DIR"
                    ),
                )
            };
            self.exports
                .iter()
                .find(|known| known.name == export)
                .ok_or_else(unknown)?;
        }
        if target.shape.blocks() > limits::REPLICA_BLOCKS {
            return Err(Denial::new(
                Reason::Invalid,
                "the replica is larger than a volume can be",
            ));
        }
        let place = Place {
            owner,
            replica: target.replica,
        };
        match self.parts(place) {
            Ok(_) => Err(Denial::new(
                Reason::Invalid,
                "that replica exists, and is never overwritten",
            )),
            Err(denial) if denial.reason != Reason::Missing => Err(denial),
            Err(_) => {
                let elsewhere = mirror.map_or(0, |_| {
                    u64::from(target.shape.data_blocks) * por::BLOCK as u64
                });
                let room = self.quota.reserve(
                    target.shape.stored_bytes() - elsewhere + mirror.map_or(0, <[u8]>::len) as u64,
                )?;
                Upload::begin(self.backend.clone(), place, target.shape, mirror, room)
            }
        }
    }

    pub(crate) fn manifest(&self, owner: PeerId, replica: Id, copy: u8) -> Result<Vec<u8>, Denial> {
        self.small_part(Place { owner, replica }, &manifest_name(copy))
    }

    fn small_part(&self, place: Place, part: &str) -> Result<Vec<u8>, Denial> {
        self.read_small(self.backend.open(place, part))
    }

    fn read_small(&self, opened: io::Result<Box<dyn Object>>) -> Result<Vec<u8>, Denial> {
        let read = || {
            let object = opened?;
            // Nearly all are tiny, and clearing room for the largest would cost more than the read.
            let mut bytes = vec![0; 8 << 10];
            let mut length = object.read_at(0, &mut bytes)?;
            if length == bytes.len() {
                bytes.resize(limits::BODY, 0);
                length = object.read_at(0, &mut bytes)?;
            }
            bytes.truncate(length);
            Ok(bytes)
        };
        read().map_err(|error| self.blame(error))
    }

    pub(crate) fn manifest_digests(
        &self,
        owner: PeerId,
        replica: Id,
        nonce: &[u8; 32],
    ) -> Result<Vec<[u8; 32]>, Denial> {
        let (parts, mut digests) = (self.parts(Place { owner, replica })?, Vec::new());
        for copy in
            (0..limits::MANIFEST_COPIES).filter(|&copy| parts.contains(&manifest_name(copy)))
        {
            match self.manifest(owner, replica, copy) {
                Ok(bytes) => digests.push(blake3::keyed_hash(nonce, &bytes).into()),
                Err(denial) if denial.reason == Reason::Missing => {}
                Err(denial) => return Err(denial),
            }
        }
        Ok(digests)
    }

    /// Adds a part under the name that `choose` finds free. No part is ever replaced.
    fn append(
        &self,
        place: Place,
        bytes: &[u8],
        choose: impl FnOnce(&[String]) -> Option<String>,
    ) -> Result<(), Denial> {
        let _alone = self.appending.lock();
        let full = || {
            Denial::new(
                Reason::Invalid,
                "the replica has been mended too often; place a new one",
            )
        };
        let name = choose(&self.parts(place)?).ok_or_else(full)?;
        let room = self.quota.reserve(bytes.len() as u64)?;
        self.backend
            .add(place, &name, bytes)
            .map_err(|error| self.blame(error))?;
        room.keep();
        self.overlays.lock().remove(&place);
        Ok(())
    }

    pub(crate) fn add_manifest(
        &self,
        owner: PeerId,
        replica: Id,
        bytes: &[u8],
    ) -> Result<(), Denial> {
        self.append(Place { owner, replica }, bytes, |parts| {
            (0..limits::MANIFEST_COPIES)
                .map(manifest_name)
                .find(|name| !parts.contains(name))
        })
    }

    pub(crate) fn patch(
        &self,
        owner: PeerId,
        target: Target,
        blocks: &[u32],
        units: &[u8],
    ) -> Result<(), Denial> {
        let bytes = patch::encode(target.shape, blocks, units).ok_or(Reason::Invalid)?;
        self.append(
            Place {
                owner,
                replica: target.replica,
            },
            &bytes,
            |parts| {
                let next = patch::numbers(parts).last().map_or(0, |last| last + 1);
                (next < limits::PATCHES).then(|| patch::name(next))
            },
        )
    }

    /// Deleting what is not there succeeds, so that a delete can be repeated.
    pub(crate) fn delete(&self, owner: PeerId, replica: Id) -> Result<(), Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }
        let removed = self.backend.remove(Place { owner, replica });
        self.quota.forget();
        self.members.lock().remove(&Place { owner, replica });
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.backend.check(),
            outcome => outcome,
        }
        .map_err(|error| Denial::new(Reason::Unavailable, error))
    }
}
