//! Stores the volumes of one new version, and then the version.
//!
//! Until the version is entered, its volumes are marked unfinished. They do not count, and if
//! this process dies they are swept.

use std::collections::{BTreeSet, HashMap};
use std::fs::{File, Metadata};
use std::path::Path;

use por::{Digest, Geometry, Medium, Memory, Scheme};
use snapshot::{Level, State, Time};
use wire::{Id, PeerId};

use super::index::Stamp;
use crate::audit::audit_all;
use crate::catalog::Entry;
use crate::decide::placement;
use crate::error::{Error, Kind, Result};
use crate::job::Job;
use crate::model::{Content, Located, Node, Version, Volume};
use crate::remote::is_away;
use crate::spool::{self, Original, Window, changed, unreadable};
use crate::survey;
use crate::volume::{Coded, Sink, Upload};

/// How the new volumes are kept.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) scheme: Scheme,
    pub(super) copies: u8,
}

pub(super) struct Writer<'a> {
    pub(super) job: Job<'a>,
    layout: Layout,
    worker: Id,
    /// The version so far.
    pub(super) version: Version,
    /// The version before, and those of its volumes that can serve again.
    pub(super) previous: Option<Version>,
    pub(super) reusable: HashMap<Id, Volume>,
    next_number: u32,
    nodes: Vec<Node>,
    stored: HashMap<PeerId, u64>,
    /// Nodes that have failed, and are not tried again.
    failed: Vec<(PeerId, Error)>,
    begun: Vec<Id>,
    pub(super) holders: BTreeSet<String>,
    /// The fewest replicas that any volume of the version has.
    pub(super) fewest: u8,
    pub(super) new_bytes: u64,
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        job: Job<'a>,
        archive: &str,
        layout: Layout,
        nodes: Vec<Node>,
    ) -> Result<Writer<'a>> {
        let worker = job.owner.worker()?.id;
        job.owner.catalog.read(|tx| {
            let (previous, volumes) = (tx.versions(archive)?.pop(), tx.volumes_of(archive)?);
            let next_number = volumes.iter().map(|volume| volume.number + 1).max().unwrap_or(0);
            let version = Version {
                id: Id::random(),
                archive: archive.to_owned(),
                number: previous.as_ref().map_or(1, |previous| previous.number + 1),
                created: Time::now()
                    .max(Time(previous.as_ref().map_or(0, |previous| previous.created.0 + 1))),
                bytes: 0,
                content: Content::Stream,
                volumes: Vec::new(),
            };
            let (stored, fewest) = (tx.stored_bytes()?, layout.copies);
            let (reusable, failed, begun, holders, new_bytes) = Default::default();
            Ok(Writer {
                job,
                layout,
                worker,
                version,
                previous,
                reusable,
                next_number,
                nodes,
                stored,
                failed,
                begun,
                holders,
                fewest,
                new_bytes,
            })
        })
    }

    /// Finds the volumes of the version before that can serve again. Each must pass a round
    /// now: while the source is at hand, a new version must not lean on what may be gone.
    pub(super) fn find_reusable(&mut self) -> Result<()> {
        let (owner, Layout { scheme, copies }) = (self.job.owner, self.layout);
        let fitting = || {
            owner.catalog.read(|tx| {
                let volumes = self.previous.iter().flat_map(|previous| &previous.volumes);
                let mut all =
                    volumes.map(|&volume| tx.replicas_of(volume)).collect::<Result<Vec<_>>>()?;
                all.retain(|replicas| {
                    replicas.iter().all(|(Located { volume, node, .. }, _)| {
                        (volume.scheme, volume.copies) == (scheme, copies)
                            && self.nodes.iter().any(|wanted| wanted.id == node.id)
                    })
                });
                Ok(all.concat())
            })
        };
        let replicas = Vec::from_iter(
            fitting()?.iter().map(|(located, _)| (located.node.id, located.replica.id)),
        );
        owner.wait(audit_all(owner, &replicas, &|| {}))?;
        let healthy = fitting()?.into_iter().filter(|(located, evidence)| {
            evidence.state(Time::now(), located.node.reachable()) == State::Healthy
        });
        self.reusable = healthy.map(|(located, _)| (located.volume.id, located.volume)).collect();
        Ok(())
    }

    /// Stores a volume. The `last` one carries the version, which must be complete but for it.
    /// `confirm` is asked, after the last read, whether the source is still what it was.
    pub(super) fn store(
        &mut self,
        id: Id,
        data: &dyn Medium,
        bytes: u64,
        last: bool,
        confirm: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let (job, Layout { scheme, copies }, geometry) =
            (self.job, self.layout, Geometry::new(bytes));
        let mut coded = Coded::new(job, job.owner.keys.outer_code(id, geometry), data)?;
        self.version.volumes.extend(last.then_some(id));
        self.begun.push(id);
        let mut holders: Vec<PeerId> = Vec::new();
        loop {
            let mut uploads = self.open_uploads(id, geometry, &holders)?;
            if uploads.is_empty() {
                break;
            }
            let hash = coded.stream(
                job,
                "upload",
                uploads.iter_mut().map(|upload| upload as &mut dyn Sink).collect(),
            )?;
            confirm()?;
            for upload in uploads {
                let node = upload.node.clone();
                let Some(hash) = hash else {
                    self.give_up_on(&node, upload.failure().unwrap_or(&wire::Error::Late))?;
                    continue;
                };
                let (archive, number) = (self.version.archive.clone(), self.next_number);
                let volume = Volume { id, archive, number, geometry, hash, scheme, copies };
                match upload.commit(&volume, last.then_some(&self.version)) {
                    Ok(placed) => {
                        job.owner
                            .catalog
                            .write(|tx| tx.add_volume(&volume).and_then(|()| placed.record(tx)))?;
                        *self.stored.entry(node.id).or_default() += volume.shape().stored_bytes();
                        holders.push(node.id);
                        self.holders.insert(node.name);
                    }
                    Err(error) => self.give_up_on(&node, &error)?,
                }
            }
        }
        if holders.is_empty() {
            let no_node =
                || Error::failed("no node can take it").hint("add one with `holdfast node add`");
            let cause = self.failed.last().map_or_else(no_node, |(_, error)| error.clone());
            return Err(Error {
                kind: Kind::Failed,
                message: format!("nothing was stored: {cause}"),
                ..cause
            });
        }
        (self.next_number, self.new_bytes) = (self.next_number + 1, self.new_bytes + bytes);
        Ok(())
    }

    /// Begins the next few of the replicas that the volume lacks.
    fn open_uploads(
        &mut self,
        volume: Id,
        geometry: Geometry,
        holders: &[PeerId],
    ) -> Result<Vec<Upload<'a>>> {
        let Layout { scheme, copies } = self.layout;
        // Each upload holds a window of 32 MiB, and as much again while it precomputes.
        let wanted =
            (usize::from(copies) - holders.len()).min(if scheme.is_precomputed() { 2 } else { 3 });
        let (mut uploads, mut holders) = (Vec::new(), holders.to_vec());
        while uploads.len() < wanted {
            let failed: Vec<PeerId> = self.failed.iter().map(|(node, _)| *node).collect();
            let bytes = scheme.shape(geometry).stored_bytes();
            let Some(node) =
                placement::choose(&self.nodes, &holders, &failed, &self.stored, bytes).cloned()
            else {
                break;
            };
            match Upload::open(self.job, &node, scheme, geometry) {
                Ok(upload) => {
                    self.job
                        .owner
                        .catalog
                        .write(|tx| tx.begin_upload(volume, node.id, self.worker))?;
                    holders.push(node.id);
                    uploads.push(upload);
                }
                Err(error) => self.give_up_on(&node, &error)?,
            }
        }
        Ok(uploads)
    }

    fn give_up_on(&mut self, node: &Node, error: &wire::Error) -> Result<()> {
        self.job.owner.go_on()?;
        if is_away(error) {
            self.job.owner.note(|tx| tx.record_contact(node.id, Err(error)));
        }
        let error = Error::node(&node.name, error);
        self.job.observer.warn(&error.message);
        self.failed.push((node.id, error));
        Ok(())
    }

    /// Stores a file straight from where it lies, and gives its volumes with their lengths. A
    /// piece that equals the `old` volume in its place is not sent again. If `alone`, the file is
    /// the whole version, and its one new volume can carry that.
    pub(super) fn store_file(
        &mut self,
        file: &File,
        path: &Path,
        before: &Metadata,
        old: &[Id],
        alone: bool,
    ) -> Result<Vec<(Id, u64)>> {
        let confirm = || match file.metadata().map_err(|error| unreadable(path, &error))? {
            now if Stamp::from(&now) == Stamp::from(before) => Ok(()),
            _ => Err(changed(path)),
        };
        let (size, mut pieces) = (self.job.owner.config.volume_size, Vec::new());
        for (index, start) in (0..before.len().max(1)).step_by(size as usize).enumerate() {
            let length = size.min(before.len() - start);
            let data = Original(Window { file, path, start, length });
            let id = match old.get(index).and_then(|old| self.reusable.get(old)) {
                Some(old)
                    if old.geometry.bytes == length && self.hash_as(old, &data)? == old.hash =>
                {
                    old.id
                }
                _ => {
                    let id = Id::random();
                    self.store(id, &data, length, alone && length == before.len(), &confirm)?;
                    id
                }
            };
            pieces.push((id, length));
        }
        confirm().map(|()| pieces)
    }

    fn hash_as(&self, volume: &Volume, data: &dyn Medium) -> Result<Digest> {
        let mut hasher = self.job.owner.keys.outer_code(volume.id, volume.geometry).hasher();
        let step = self.job.step("compare", volume.geometry.bytes);
        spool::copy(data, 0, volume.geometry.bytes, |piece| {
            hasher.update(piece);
            step.advance(piece.len())
        })?;
        Ok(Digest::from(&hasher))
    }

    /// Ends a file or a stream of these volumes. Unless its only volume has carried the version,
    /// an empty one does: a volume that a later version may share must not name others, or a
    /// deleted version would come back in part with it.
    pub(super) fn seal(&mut self, volumes: Vec<Id>) -> Result<()> {
        if self.version.volumes.is_empty() {
            self.version.volumes = volumes;
            self.store(Id::random(), &Memory::default(), 0, true, &|| Ok(()))?;
        }
        Ok(())
    }

    /// Enters the version if `outcome` allows, and deletes the new volumes that it does not need.
    pub(super) fn finish(&mut self, outcome: Result<()>) -> Result<()> {
        let (owner, version) = (self.job.owner, &self.version);
        let number = outcome.and_then(|()| {
            owner.catalog.write(|tx| {
                for &volume in &version.volumes {
                    let removed = || {
                        Error::failed("a version that this one builds on was removed meanwhile")
                            .hint("run this again")
                    };
                    tx.volume(volume)?.ok_or_else(removed)?;
                    let sound = tx
                        .replicas_of(volume)?
                        .iter()
                        .filter(|(_, evidence)| !evidence.is_failed())
                        .count();
                    self.fewest = self.fewest.min(sound as u8);
                }
                let number = tx.add_version(version)?.unwrap_or(version.number);
                let size = bytesize::ByteSize(version.bytes);
                let message = format!(
                    "stored {:?} version {number}, {size}, under {}",
                    version.archive, self.layout.scheme
                );
                tx.log(Entry::new(Level::Info, "stored", message).archive(&version.archive))
                    .map(|()| number)
            })
        });
        self.begun.retain(|volume| number.is_err() || !version.volumes.contains(volume));
        if !self.begun.is_empty()
            && let Ok(replicas) = owner.catalog.write(|tx| tx.delete_volumes(self.begun.clone()))
        {
            survey::delete_from_nodes(owner, &replicas);
        }
        self.version.number = number?;
        Ok(())
    }
}
