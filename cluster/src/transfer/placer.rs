//! Chooses the nodes for the new volumes of one version, and uploads to several at once.

use std::collections::{BTreeSet, HashMap};

use archive::storing::{Carries, Input};
use common::{Error, Fault, Job, Result};
use decide::{Node, Share, Volume, placement};
use por::Digest;
use snapshot::Stage;
use wire::{Id, Mirror, PeerId};

use super::encode::{Coded, Sink};
use super::parts::Transfers;
use super::upload::Upload;

pub(crate) struct Placer<'a> {
    pub(crate) transfers: &'a Transfers,
    pub(crate) job: Job<'a>,
    worker: Id,
    /// Those to choose from.
    pub(crate) nodes: Vec<Node>,
    stored: HashMap<PeerId, u64>,
    /// Nodes that have failed, and are not tried again.
    failed: Vec<PeerId>,
    /// Why the last of them did.
    pub(crate) last_failure: Option<Error>,
    /// The names of the nodes that took a replica.
    pub(crate) used: BTreeSet<String>,
}

/// A volume on its way to the nodes.
pub(crate) struct NewVolume<'a> {
    /// Its hash is known only once it has been read.
    pub(crate) volume: Volume,
    pub(crate) carries: Carries<'a>,
    /// Where a node has its files already, if it has.
    pub(crate) mirror_on: &'a dyn Fn(PeerId) -> Option<Mirror>,
    /// The nodes that have made a replica of it durable.
    pub(crate) holders: Vec<PeerId>,
}

impl<'a> Placer<'a> {
    pub(crate) fn new(
        transfers: &'a Transfers,
        job: Job<'a>,
        worker: Id,
        nodes: Vec<Node>,
    ) -> Result<Placer<'a>> {
        let stored = transfers.catalog.read(|tx| tx.stored_bytes())?;
        Ok(Placer {
            transfers,
            job,
            worker,
            nodes,
            stored,
            failed: Vec::new(),
            last_failure: None,
            used: BTreeSet::new(),
        })
    }

    /// Places `count` replicas that hold `input`, as far as nodes take them. That is one `share` of
    /// the volume, or else its own bytes.
    pub(crate) fn place(
        &mut self,
        new: &mut NewVolume,
        input: &Input,
        share: Option<u8>,
        count: usize,
    ) -> Result<()> {
        let Transfers { keys, spools, .. } = self.transfers;
        let code = keys.outer_code(new.volume.id, share, new.volume.geometry);
        let mut coded = Coded::new(spools, code, input.data)?;
        let wanted = new.holders.len() + count;

        loop {
            let mut uploads = self.open_uploads(new, wanted - new.holders.len())?;
            if uploads.is_empty() {
                return Ok(());
            }

            let sinks = uploads
                .iter_mut()
                .map(|upload| upload as &mut dyn Sink)
                .collect();
            let hash =
                coded.stream_and_show(self.job, Stage::Upload, None, sinks, input.in_order)?;
            if hash.is_some() {
                (input.confirm)()?;
            }

            for upload in uploads {
                match hash {
                    Some(hash) => self.commit(upload, new, share, hash)?,
                    None => self
                        .give_up_on(&upload.node, upload.failure().unwrap_or(&wire::Error::Late))?,
                }
            }
        }
    }

    /// `hash` is that of the bytes which were sent.
    fn commit(
        &mut self,
        upload: Upload,
        new: &mut NewVolume,
        share: Option<u8>,
        hash: Digest,
    ) -> Result<()> {
        let share = share.map(|number| Share { number, hash });
        if share.is_none() {
            new.volume.hash = hash;
        }

        let node = upload.node.clone();
        let placed = match upload.commit(
            &new.volume,
            share,
            new.carries.version(new.volume.id).as_ref(),
        ) {
            Ok(placed) => placed,
            Err(error) => return self.give_up_on(&node, &error),
        };

        let is_entered = self.transfers.catalog.write(|tx| {
            tx.add_volume(&new.volume)?;
            placed.record(tx)
        })?;
        if !is_entered {
            self.pass_over(&node);
            return Ok(());
        }

        *self.stored.entry(node.id).or_default() += new.volume.stored_bytes();
        new.holders.push(node.id);
        self.used.insert(node.name);
        Ok(())
    }

    /// Begins the next few of the replicas that the volume is `lacking`.
    fn open_uploads(&mut self, new: &NewVolume, lacking: usize) -> Result<Vec<Upload<'a>>> {
        let volume = &new.volume;
        // Each upload holds a window of 32 MiB, and as much again while it precomputes.
        let at_once = if volume.scheme.is_precomputed() { 2 } else { 3 };

        let mut uploads = Vec::new();
        let mut holders = new.holders.clone();
        while uploads.len() < lacking.min(at_once) {
            let bytes = volume.stored_bytes();
            let chosen =
                placement::choose(&self.nodes, &holders, &self.failed, &self.stored, bytes);
            let Some(node) = chosen.cloned() else { break };

            if let Some(upload) = self.open_upload(new, &node)? {
                holders.push(node.id);
                uploads.push(upload);
            }
        }
        Ok(uploads)
    }

    fn open_upload(&mut self, new: &NewVolume, node: &Node) -> Result<Option<Upload<'a>>> {
        let volume = &new.volume;
        if !self.reserve(volume.id, node.id)? {
            self.pass_over(node);
            return Ok(None);
        }

        let mirror = (new.mirror_on)(node.id);
        match Upload::open(self.transfers, self.job, node, volume, mirror.as_ref()) {
            Ok(upload) => Ok(Some(upload)),
            Err(error) => {
                self.transfers
                    .catalog
                    .write(|tx| tx.cancel_upload(volume.id, node.id))?;
                self.give_up_on(node, &error)?;
                Ok(None)
            }
        }
    }

    /// Tells `node rm` that a volume is on its way. False if the node has left the fleet, or is
    /// leaving, since this put began.
    fn reserve(&self, volume: Id, node: PeerId) -> Result<bool> {
        self.transfers.catalog.write(|tx| {
            let is_open = tx.node(node)?.is_some_and(|node| !node.draining);
            if is_open {
                tx.begin_upload(volume, node, self.worker)?;
            }
            Ok(is_open)
        })
    }

    fn pass_over(&mut self, node: &Node) {
        let message = format!("node {:?} was drained or removed meanwhile", node.name);
        let error = Error::new(Fault::Conflict, message)
            .hint("run this again, for the nodes that are left");
        self.exclude(node, error);
    }

    fn give_up_on(&mut self, node: &Node, error: &wire::Error) -> Result<()> {
        self.job.shutdown.check()?;
        if error.is_away() {
            self.transfers
                .catalog
                .write_if_able(|tx| tx.record_unreachable(node.id, error));
        }

        self.exclude(node, Error::node(&node.name, error));
        Ok(())
    }

    fn exclude(&mut self, node: &Node, error: Error) {
        self.job.observer.warn(&error.message);
        self.failed.push(node.id);
        self.last_failure = Some(error);
    }
}
