//! The replicas that a node keeps, each owner's in a namespace of its own.
//!
//! [`Store`] holds the rules (quota, patches, what is never overwritten), and leaves the keeping
//! of bytes to a [`Backend`]. Each kind of store is a module in `backends`, and `folder::backend`
//! chooses among them at start.
//!
//! Everything here blocks. Nothing stays open between requests, so a part that was deleted, or
//! a disk that was swapped, is seen at the next one.

mod admission;
mod backend;
mod backends;
mod cache;
mod checkup;
mod exports;
mod intake;

mod meter;
mod mirror_files;
mod parcels;
mod patch;
mod quota;
mod records;
mod replica;
mod resuming;
mod trees;
mod uncached;
mod upload;

use std::io;
use std::sync::Arc;

pub(crate) use admission::IfBroken;
pub(crate) use backend::{Backend, Sharing, Site, marked_as, marker};
use backend::{Object, Place, unless_lost};
pub(crate) use backends::{Bucket, Credentials, Files, Server, write_new};
use cache::Cache;
pub(crate) use exports::Exports;
use exports::{Aside, Members, Mirrored};
use intake::Intakes;
pub(crate) use intake::{Intake, Step};
use meter::Meter;
pub(crate) use mirror_files::{Incoming, OpenFile};
use parking_lot::Mutex;
use patch::{Overlay, PatchName};
use quota::Quota;
pub(crate) use replica::Replica;
pub(crate) use trees::{Rclone, Sftp};
pub(crate) use uncached::Reading;
use upload::{MIRROR, manifest_name};
use wire::{Amiss, Denial, Id, Makeup, Mirror, PeerId, Reason, Target, Traits, limits};

/// For [`Store::open`], to see a replica as it is now.
pub(crate) const ALL_PATCHES: u32 = u32::MAX;

/// What the operator lets owners do.
#[derive(Default)]
pub(crate) struct Policy {
    /// The most bytes to hold, for all owners together.
    pub(crate) quota: Option<u64>,
    pub(crate) append_only: bool,
    pub(crate) exports: Exports,
    pub(crate) sharing: Sharing,
}

pub(crate) struct Store {
    backend: Arc<dyn Backend>,
    quota: Arc<Quota>,
    intakes: Intakes,
    append_only: bool,
    overlays: Cache<Overlay>,
    exports: Exports,
    members: Cache<Members>,
    /// Held while a new patch or manifest is given its number.
    appending: Mutex<()>,
    sharing: Sharing,
    pub(crate) meter: Arc<Meter>,
}

impl Store {
    pub(crate) fn new(backend: Arc<dyn Backend>, policy: Policy) -> Store {
        let quota = Arc::new(Quota::new(backend.clone(), policy.quota));
        Store {
            intakes: Intakes::new(backend.clone()),
            backend,
            quota,
            append_only: policy.append_only,
            overlays: Cache::new(),
            exports: policy.exports,
            members: Cache::new(),
            appending: Mutex::default(),
            sharing: policy.sharing,
            meter: Arc::default(),
        }
    }

    pub(crate) fn lanes(&self) -> usize {
        self.backend.lanes()
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.sharing == Sharing::Alone
    }

    pub(crate) fn append_only(&self) -> bool {
        self.append_only
    }

    fn blame(&self, error: io::Error) -> Denial {
        backend::blame(&*self.backend, &error)
    }

    /// Room for more, if it is known.
    pub(crate) fn free_bytes(&self) -> Result<Option<u64>, Denial> {
        self.backend.check().map_err(|error| self.blame(error))?;
        self.quota.free().map_err(|error| self.blame(error))
    }

    pub(crate) fn list(&self, owner: PeerId, after: Option<Id>) -> Result<Vec<Id>, Denial> {
        let replicas = self.backend.replicas(owner, after).map_err(unavailable)?;
        self.page(replicas, after)
    }

    /// One page of `ids`, unless the disk is away and merely looked empty.
    fn page(&self, mut ids: Vec<Id>, after: Option<Id>) -> Result<Vec<Id>, Denial> {
        self.backend.check().map_err(unavailable)?;

        ids.retain(|&id| Some(id) > after);
        ids.sort_unstable();
        ids.truncate(limits::PAGE);
        Ok(ids)
    }

    fn parts(&self, place: Place) -> Result<Vec<String>, Denial> {
        self.backend.parts(place).map_err(|error| self.blame(error))
    }

    fn small_part(&self, place: Place, part: &str) -> Result<Vec<u8>, Denial> {
        self.read_small(self.backend.open(place, part))
    }

    fn read_small(&self, opened: io::Result<Box<dyn Object>>) -> Result<Vec<u8>, Denial> {
        let bytes = opened
            .and_then(read_small)
            .map_err(|error| self.blame(error))?;
        self.meter.count_read(bytes.len());
        Ok(bytes)
    }

    /// Opens a replica with the patches numbered below `patches`.
    pub(crate) fn open(
        &self,
        owner: PeerId,
        target: Target,
        patches: u32,
    ) -> Result<Replica, Denial> {
        let Target { replica, shape } = target;
        let place = Place { owner, replica };
        let parts = self.parts(place)?;

        let is_adopted = parts.iter().any(|part| part == MIRROR);
        let mirrored = if is_adopted {
            Some(self.mirrored_among(place, &parts)?)
        } else {
            None
        };

        let mut names = patch::among(&parts);
        names.retain(|name| name.number < patches);
        let overlay = self.overlay(place, names)?;

        let backend = self.backend.clone();
        Ok(Replica::new(
            backend,
            self.meter.clone(),
            place,
            shape,
            overlay,
            mirrored,
        ))
    }

    fn overlay(&self, place: Place, names: Vec<PatchName>) -> Result<Arc<Overlay>, Denial> {
        if let Some(cached) = self.overlays.get(place)
            && cached.names() == names
        {
            return Ok(cached);
        }
        if names.is_empty() {
            return Ok(Arc::default());
        }

        let overlay = Overlay::load(&*self.backend, place, names)?;
        Ok(self.overlays.insert(place, overlay))
    }

    fn members(&self, place: Place) -> Result<Arc<Members>, Denial> {
        if let Some(cached) = self.members.get(place) {
            return Ok(cached);
        }

        let bytes = self.small_part(place, MIRROR)?;
        let Some(mirror) = Mirror::from_bytes(&bytes) else {
            return Err(Denial::new(Reason::Missing, "its list of files is damaged"));
        };
        Ok(self.members.insert(place, Members::from(mirror)))
    }

    fn mirrored(&self, place: Place) -> Result<Mirrored, Denial> {
        self.mirrored_among(place, &self.parts(place)?)
    }

    fn mirrored_among(&self, place: Place, parts: &[String]) -> Result<Mirrored, Denial> {
        let members = self.members(place)?;
        Ok(Mirrored {
            export: self.exports.open(&members.mirror.export)?,
            members,
            aside: Aside::among(parts, self.backend.clone(), place),
        })
    }

    pub(crate) fn makeup(&self, owner: PeerId, replica: Id) -> Result<Makeup, Denial> {
        Ok(self.mirrored(Place { owner, replica })?.makeup())
    }

    pub(crate) fn traits(&self) -> Result<Traits, Denial> {
        Ok(Traits {
            keeps_deleted: self.backend.keeps_deleted().map_err(unavailable)?,
        })
    }

    pub(crate) fn inspect(&self, owner: PeerId, replica: Id) -> Result<Vec<u8>, Denial> {
        let mirrored = self.mirrored(Place { owner, replica })?;
        let amiss = mirrored.inspect()?;
        Ok(Amiss::list_to_bytes(&amiss))
    }

    pub(crate) fn mirror_files(
        &self,
        owner: PeerId,
        replica: Id,
        after: &[u8],
    ) -> Result<Vec<u8>, Denial> {
        let mirrored = self.mirrored(Place { owner, replica })?;
        let page = mirrored.files(after)?;
        Ok(page.to_bytes())
    }

    pub(crate) fn write_back(
        &self,
        owner: PeerId,
        replica: Id,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }

        let mirrored = self.mirrored(Place { owner, replica })?;
        self.meter.count_written(bytes.len());
        mirrored.write(offset, bytes)
    }

    pub(crate) fn manifest(&self, owner: PeerId, replica: Id, copy: u8) -> Result<Vec<u8>, Denial> {
        self.small_part(Place { owner, replica }, &manifest_name(copy))
    }

    pub(crate) fn manifest_digests(
        &self,
        owner: PeerId,
        replica: Id,
        nonce: &[u8; 32],
    ) -> Result<Vec<[u8; 32]>, Denial> {
        let parts = self.parts(Place { owner, replica })?;

        let mut digests = Vec::new();
        for copy in 0..limits::MANIFEST_COPIES {
            if !parts.contains(&manifest_name(copy)) {
                continue;
            }
            if let Some(bytes) = unless_lost(self.manifest(owner, replica, copy))? {
                digests.push(blake3::keyed_hash(nonce, &bytes).into());
            }
        }
        Ok(digests)
    }

    /// Adds a part under the name that `free_name` finds. No part is ever replaced.
    fn append(
        &self,
        place: Place,
        bytes: &[u8],
        free_name: impl FnOnce(&[String]) -> Option<String>,
    ) -> Result<(), Denial> {
        let _guard = self.appending.lock();
        let parts = self.parts(place)?;
        let Some(name) = free_name(&parts) else {
            return Err(invalid(
                "the replica has been mended too often; place a new one",
            ));
        };

        let reservation = self.quota.reserve(bytes.len() as u64)?;
        self.backend
            .add(place, &name, bytes)
            .map_err(|error| self.blame(error))?;
        reservation.keep();
        self.overlays.remove(place);
        Ok(())
    }

    pub(crate) fn add_manifest(
        &self,
        owner: PeerId,
        replica: Id,
        bytes: &[u8],
    ) -> Result<(), Denial> {
        self.meter.count_written(bytes.len());
        self.append(Place { owner, replica }, bytes, free_manifest_name)
    }

    pub(crate) fn patch(
        &self,
        owner: PeerId,
        target: Target,
        blocks: &[u32],
        units: &[u8],
    ) -> Result<(), Denial> {
        let Target { replica, shape } = target;
        let bytes = patch::encode(shape, blocks, units).ok_or(Reason::Invalid)?;
        self.meter.count_written(bytes.len());
        self.append(Place { owner, replica }, &bytes, |parts| {
            patch::next_name(parts, self.sharing)
        })
    }

    /// Deleting what is not there succeeds, so that a delete can be repeated.
    pub(crate) fn delete(&self, owner: PeerId, replica: Id) -> Result<(), Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }

        let place = Place { owner, replica };
        let removed = self.backend.remove(place);
        self.quota.invalidate();
        self.members.remove(place);

        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.backend.check().map_err(unavailable)
            }
            removed => removed.map_err(unavailable),
        }
    }
}

fn invalid(detail: &str) -> Denial {
    Denial::new(Reason::Invalid, detail)
}

fn unavailable(error: io::Error) -> Denial {
    Denial::new(Reason::Unavailable, error)
}

fn free_manifest_name(parts: &[String]) -> Option<String> {
    (0..limits::MANIFEST_COPIES)
        .map(manifest_name)
        .find(|name| !parts.contains(name))
}

/// Reads an object that fits the body of one reply.
fn read_small(object: Box<dyn Object>) -> io::Result<Vec<u8>> {
    // Nearly all are tiny, and clearing room for the largest would cost more than the read.
    let mut bytes = vec![0; 8 << 10];
    let mut length = object.read_at(0, &mut bytes)?;

    if length == bytes.len() {
        bytes.resize(limits::BODY, 0);
        length = object.read_at(0, &mut bytes)?;
    }

    bytes.truncate(length);
    Ok(bytes)
}
