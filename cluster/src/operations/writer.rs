//! Stores the volumes of one new version, and then the version.
//!
//! Until the version is entered, its volumes are marked unfinished. They do not count, and if
//! this process dies they are swept.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use archive::index::Stamp;
use archive::media::{SourceFile, Window};
use archive::source_errors::{changed, torn, unreadable};
use archive::{OwnFiles, media};
use common::{Content, Coverage, Error, Fault, FleetFault, Result, Shrink, Version};
use decide::keeping::Way;
use decide::{Node, Share, Volume, placement};
use por::{Digest, Medium, Memory};
use snapshot::{State, Time};
use wire::{Id, Member, PeerId};

use super::layout::Layout;
use crate::audit::ReplicaAt;
use crate::job::OwnerJob;
use crate::transfer::{Coded, Sink, Upload, make_share};

/// A volume's bytes, on their way in.
pub(super) struct Input<'a> {
    pub(super) data: &'a dyn Medium,
    pub(super) bytes: u64,
    /// The files that it is made of, if the nodes have those already.
    pub(super) members: &'a [Member],
    /// Asked after the last read whether the source is still what it was.
    pub(super) confirm: &'a dyn Fn() -> Result<()>,
}

impl<'a> Input<'a> {
    /// Bytes that nobody else can change.
    pub(super) fn new(data: &'a dyn Medium, bytes: u64) -> Input<'a> {
        Input { data, bytes, members: &[], confirm: &|| Ok(()) }
    }
}

pub(super) struct Writer<'a> {
    pub(super) job: OwnerJob<'a>,
    pub(super) layout: Layout,
    worker: Id,
    /// The version so far.
    pub(super) version: Version,
    pub(super) own_files: OwnFiles,
    /// The last version that did not collapse, and those of its volumes that can serve again.
    pub(super) previous: Option<Version>,
    pub(super) reusable: HashMap<Id, Volume>,
    next_number: u32,
    nodes: Vec<Node>,
    stored: HashMap<PeerId, u64>,
    /// Nodes that have failed, and are not tried again.
    failed: Vec<(PeerId, Error)>,
    /// Every volume that this writer has made, or tried to.
    pub(super) begun: Vec<Id>,
    pub(super) holders: BTreeSet<String>,
    /// The fewest replicas that any volume of the version has.
    pub(super) fewest: u8,
    pub(super) new_bytes: u64,
}

/// Whether a new version is measured against this one, and builds on it. Not every release marked
/// the empty versions that it stored.
fn is_yardstick(version: &Version) -> bool {
    match version.coverage.shrink {
        Shrink::Collapsed => false,
        Shrink::Allowed => true,
        Shrink::Unremarked => version.bytes > 0 || version.is_folder() && version.files() > 0,
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        job: OwnerJob<'a>,
        archive: &str,
        layout: Layout,
        coverage: Coverage,
        nodes: Vec<Node>,
    ) -> Result<Writer<'a>> {
        let owner = job.owner;
        let worker = owner.membership.worker()?.id;
        owner.catalog.read(|tx| {
            let mut earlier = tx.versions(archive)?;
            let adopted = layout.adoption.is_some();
            if earlier.last().is_some_and(|last| last.adopted != adopted) {
                let made_by = if adopted { "put" } else { "adopt" };
                return Err(Error::failed(format!("{archive:?} was made by `holdfast {made_by}`"))
                    .hint("choose another name"));
            }

            // A removed version keeps its number for as long as it can be restored.
            let ever = tx.versions_ever(archive)?;
            let numbers = ever.iter().map(|entry| entry.version.number);
            let version = Version {
                id: Id::random(),
                archive: archive.to_owned(),
                number: numbers.max().map_or(1, |last| last.saturating_add(1)),
                created: Time::now()
                    .max(Time(ever.last().map_or(0, |last| last.version.created.0 + 1))),
                bytes: 0,
                content: Content::Stream,
                volumes: Vec::new(),
                adopted,
                supersedes: false,
                coverage,
            };

            earlier.retain(is_yardstick);
            let volumes = tx.volumes_of(archive)?;
            Ok(Writer {
                job,
                worker,
                version,
                own_files: OwnFiles::find(&owner.transfers.own_paths),
                previous: earlier.pop(),
                reusable: HashMap::new(),
                next_number: volumes.iter().map(|volume| volume.number + 1).max().unwrap_or(0),
                nodes,
                stored: tx.stored_bytes()?,
                failed: Vec::new(),
                begun: Vec::new(),
                holders: BTreeSet::new(),
                fewest: layout.copies,
                new_bytes: 0,
                layout,
            })
        })
    }

    /// Marks a version that has collapsed, before its record goes to the nodes.
    fn judge_version(&mut self) {
        let version = &mut self.version;
        let shrunk = self.previous.as_ref().is_some_and(|before| version.has_shrunk_from(before));
        if shrunk && version.coverage.shrink != Shrink::Allowed {
            version.coverage.shrink = Shrink::Collapsed;
        }
        version.supersedes =
            version.adopted && version.coverage.skipped == 0 && !version.is_collapsed();
    }

    /// Finds the volumes of the version before that can serve again. Each must pass a round
    /// now: while the source is at hand, a new version must not lean on what may be gone.
    /// Adopted volumes need none, since new parity would not bring back a file.
    pub(super) fn find_reusable(&mut self) -> Result<()> {
        let (owner, adopting) = (self.job.owner, self.layout.adoption.is_some());
        let fitting = || {
            owner.catalog.read(|tx| {
                let mut all = Vec::new();
                for &origin in self.previous.iter().flat_map(|previous| &previous.volumes) {
                    // Some home may be about to free one that is marked.
                    let serving = tx.lineage(origin)?.into_iter().next();
                    if let Some(entry) = serving.filter(|entry| entry.mark.is_none()) {
                        all.push(tx.replicas_of(entry.volume.id)?);
                    }
                }
                all.retain(|replicas| {
                    let wanted = |node: PeerId| self.nodes.iter().any(|wanted| wanted.id == node);
                    !replicas.is_empty()
                        && replicas.iter().all(|(located, _)| {
                            self.layout.fits(&located.volume) && wanted(located.node.id)
                        })
                });
                Ok(all)
            })
        };
        if !adopting {
            let replicas = Vec::from_iter(fitting()?.iter().flatten().map(|(located, _)| {
                ReplicaAt { node: located.node.id, replica: located.replica.id }
            }));
            owner.challenger.audit_all(replicas)?;
        }
        let serving = fitting()?.into_iter().filter_map(|replicas| {
            let good = replicas.iter().filter(|(located, evidence)| match adopting {
                true => !evidence.written_off,
                false => evidence.state_on(&located.node, Time::now()) == State::Healthy,
            });
            let (good, volume) = (
                HashSet::<_>::from_iter(good.map(|(located, _)| {
                    (located.replica.share_number(), adopting.then_some(located.node.id))
                })),
                &replicas[0].0.volume,
            );
            (good.len() >= if adopting { volume.copies.into() } else { volume.needed() })
                .then(|| (volume.origin(), volume.clone()))
        });
        self.reusable = serving.collect();
        Ok(())
    }

    /// Stores a volume. The `last` one carries the version, which must be complete but for it.
    pub(super) fn store(&mut self, id: Id, input: Input, last: bool) -> Result<()> {
        let (job, Layout { scheme, copies, .. }, bytes) =
            (self.job, self.layout.clone(), input.bytes);
        if bytes > scheme.largest_volume() {
            return Err(Error::failed(format!(
                "the list of files is too long for a volume under {scheme}"
            ))
            .hint("choose another --scheme"));
        }
        let (geometry, spread) = (self.layout.geometry(bytes), self.layout.spread(bytes));
        let round = job.owner.config.policy().rules(scheme, geometry).round_length();
        if scheme.is_precomputed() && scheme.budget(geometry, 0, round) < 3 * round {
            return Err(Error::usage(format!(
                "a round would take {round} challenges, and {scheme} has too few for that"
            ))
            .hint("use more --parity, or another --scheme"));
        }
        let adopted = self.layout.adoption.clone().filter(|_| !input.members.is_empty());
        // Its hash is known only once it has been read.
        let (archive, number, hash) =
            (self.version.archive.clone(), self.next_number, Digest::from(&blake3::Hasher::new()));
        let mut volume = Volume {
            id,
            archive,
            number,
            geometry,
            hash,
            scheme,
            copies,
            way: adopted.map(Way::Mirrors).or(spread.map(Way::Shares)).unwrap_or(Way::Copies),
            stands_for: Vec::new(),
            generation: 0,
        };
        if last {
            self.version.volumes.push(id);
            self.judge_version();
        }
        self.begun.push(id);
        let mut holders: Vec<PeerId> = Vec::new();
        if let Some(spread) = spread {
            // All shares must come of the same bytes, so they are made from a copy.
            let copy = job.owner.spools.create()?;
            volume.hash = crate::transfer::hashing::hash_as(
                &self.job.owner.keys,
                self.job.job(),
                &volume,
                input.data,
                |at, piece| Ok(copy.write_at(at, piece)?),
            )?;
            (input.confirm)()?;
            if crate::transfer::hashing::hash_as(
                &self.job.owner.keys,
                self.job.job(),
                &volume,
                input.data,
                |_, _| Ok(()),
            )? != volume.hash
            {
                return Err(torn());
            }
            for number in 0..copies {
                if holders.len() == usize::from(number) {
                    let share = make_share(&job.owner.spools, job.job(), spread, number, &copy)?;
                    self.place(
                        &mut volume,
                        Some(number),
                        &Input::new(&share, geometry.bytes),
                        last,
                        &mut holders,
                    )?;
                }
            }
        } else {
            self.place(&mut volume, None, &input, last, &mut holders)?;
        }
        if holders.len() < volume.needed() {
            let no_node = || {
                Error::failed(if spread.is_some() {
                    "too few nodes can take its shares"
                } else {
                    "no node can take it"
                })
                .hint("add one with `holdfast node add`")
            };
            let cause = self.failed.last().map_or_else(no_node, |(_, error)| error.clone());
            let last = match &cause.fault {
                Fault::Fleet(FleetFault::Node(error)) => Some(error.clone()),
                _ => None,
            };
            let message = format!("nothing was stored: {cause}");
            return Err(cause.blaming(FleetFault::NotStored(last)).reworded(message));
        }
        (self.next_number, self.new_bytes) = (self.next_number + 1, self.new_bytes + bytes);
        Ok(())
    }

    /// Places all the copies of a volume, or one `share` of it, on nodes that are not `holders` yet.
    fn place(
        &mut self,
        volume: &mut Volume,
        share: Option<u8>,
        input: &Input,
        last: bool,
        holders: &mut Vec<PeerId>,
    ) -> Result<()> {
        let (job, wanted) = (self.job, share.map_or(volume.copies, |number| number + 1));
        let mut coded = Coded::new(
            &job.owner.spools,
            job.owner.keys.outer_code(volume.id, share, volume.geometry),
            input.data,
        )?;
        loop {
            let mut uploads = self.open_uploads(
                volume,
                input.members,
                usize::from(wanted) - holders.len(),
                holders,
            )?;
            if uploads.is_empty() {
                return Ok(());
            }
            let hash = coded.stream(
                job.job(),
                "upload",
                None,
                uploads.iter_mut().map(|upload| upload as &mut dyn Sink).collect(),
            )?;
            (input.confirm)()?;
            for upload in uploads {
                let node = upload.node.clone();
                let Some(hash) = hash else {
                    self.give_up_on(&node, upload.failure().unwrap_or(&wire::Error::Late))?;
                    continue;
                };
                volume.hash = if share.is_some() { volume.hash } else { hash };
                match upload.commit(
                    volume,
                    share.map(|number| Share { number, hash }),
                    last.then_some(&self.version),
                ) {
                    Ok(placed) => {
                        let is_entered = job.owner.catalog.write(|tx| {
                            tx.add_volume(volume)?;
                            placed.record(tx)
                        })?;
                        if !is_entered {
                            self.pass_over(&node);
                            continue;
                        }
                        *self.stored.entry(node.id).or_default() += volume.stored_bytes();
                        holders.push(node.id);
                        self.holders.insert(node.name);
                    }
                    Err(error) => self.give_up_on(&node, &error)?,
                }
            }
        }
    }

    /// Begins the next few of the replicas that the volume is `lacking`.
    fn open_uploads(
        &mut self,
        volume: &Volume,
        members: &[Member],
        lacking: usize,
        holders: &[PeerId],
    ) -> Result<Vec<Upload<'a>>> {
        // Each upload holds a window of 32 MiB, and as much again while it precomputes.
        let wanted = lacking.min(if volume.scheme.is_precomputed() { 2 } else { 3 });
        let (mut uploads, mut holders) = (Vec::new(), holders.to_vec());
        while uploads.len() < wanted {
            let failed: Vec<PeerId> = self.failed.iter().map(|(node, _)| *node).collect();
            let Some(node) = placement::choose(
                &self.nodes,
                &holders,
                &failed,
                &self.stored,
                volume.stored_bytes(),
            )
            .cloned() else {
                break;
            };
            let mirror = crate::keeping::keeper(&volume.way).mirror_on(node.id, members);
            if !self.reserve(volume.id, node.id)? {
                self.pass_over(&node);
                continue;
            }
            match Upload::open(
                &self.job.owner.transfers,
                self.job.job(),
                &node,
                volume,
                mirror.as_ref(),
            ) {
                Ok(upload) => {
                    holders.push(node.id);
                    uploads.push(upload);
                }
                Err(error) => {
                    self.job.owner.catalog.write(|tx| tx.cancel_upload(volume.id, node.id))?;
                    self.give_up_on(&node, &error)?;
                }
            }
        }
        Ok(uploads)
    }

    /// Tells `node rm` that a volume is on its way. False if the node has left the fleet, or is
    /// leaving, since this put began.
    fn reserve(&self, volume: Id, node: PeerId) -> Result<bool> {
        self.job.owner.catalog.write(|tx| {
            let is_open = tx.node(node)?.is_some_and(|node| !node.draining);
            if is_open {
                tx.begin_upload(volume, node, self.worker)?;
            }
            Ok(is_open)
        })
    }

    fn pass_over(&mut self, node: &Node) {
        let error = Error::failed(format!("node {:?} was drained or removed meanwhile", node.name));
        self.job.observer.warn(&error.message);
        self.failed.push((node.id, error.hint("run this again, for the nodes that are left")));
    }

    fn give_up_on(&mut self, node: &Node, error: &wire::Error) -> Result<()> {
        self.job.owner.shutdown.check()?;
        if error.is_away() {
            self.job.owner.catalog.write_if_able(|tx| tx.record_unreachable(node.id, error));
        }
        let error = Error::node(&node.name, error);
        self.job.observer.warn(&error.message);
        self.failed.push((node.id, error));
        Ok(())
    }

    /// Stores a file straight from where it lies, and gives its volumes with their lengths. A
    /// piece that equals the `old` volume in its place is not sent again. Unless it has a `name` within
    /// a folder, the file is the whole version, and its one new volume can carry that.
    pub(super) fn store_file(
        &mut self,
        file: &File,
        path: &Path,
        before: &Metadata,
        old: &[Id],
        name: Option<&[u8]>,
    ) -> Result<Vec<(Id, u64)>> {
        let confirm = || match file.metadata().map_err(|error| unreadable(path, &error))? {
            now if Stamp::from(&now) == Stamp::from(before) => Ok(()),
            _ => Err(changed(path)),
        };
        media::await_writers(file);
        let (size, mut pieces) = (self.layout.volume_size(&self.job.owner.config), Vec::new());
        for (index, start) in (0..before.len().max(1)).step_by(size as usize).enumerate() {
            let length = size.min(before.len() - start);
            let data = SourceFile(Window { file, path, start, length });
            let id = match old.get(index).and_then(|old| self.reusable.get(old)) {
                Some(old)
                    if old.whole().bytes == length
                        && crate::transfer::hashing::hash_as(
                            &self.job.owner.keys,
                            self.job.job(),
                            old,
                            &data,
                            |_, _| Ok(()),
                        )? == old.hash =>
                {
                    old.origin()
                }
                _ => {
                    let id = Id::random();
                    let member = |name: &[u8]| Member {
                        path: name.to_vec(),
                        offset: start,
                        length,
                        file_length: before.len(),
                        mode: before.mode(),
                    };
                    let members = Vec::from_iter(name.map(member));
                    self.store(
                        id,
                        Input { data: &data, bytes: length, members: &members, confirm: &confirm },
                        name.is_none() && length == before.len(),
                    )?;
                    id
                }
            };
            pieces.push((id, length));
        }
        confirm().map(|()| pieces)
    }

    /// Ends a file or a stream of these volumes. Unless its only volume has carried the version,
    /// an empty one does: a volume that a later version may share must not name others, or a
    /// deleted version would come back in part with it.
    pub(super) fn seal(&mut self, volumes: Vec<Id>) -> Result<()> {
        if self.version.volumes.is_empty() {
            self.version.volumes = volumes;
            self.store(Id::random(), Input::new(&Memory::default(), 0), true)?;
        }
        Ok(())
    }
}
