//! Chooses the nodes for the new volumes of one version, and uploads to several at once.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use archive::storing::{Carries, Input};
use common::{Error, Fault, Job, Result, Stake};
use decide::{Node, Share, placement};
use por::Digest;
use snapshot::Stage;
use wire::{Id, PeerId};

use super::delivery::{Attempt, Broken, Errand, Placed};
use super::encode::{Coded, Sink, Watcher};
use super::new_volume::{Holder, Milestone, NewVolume};
use super::parts::Transfers;
use super::setbacks::Setbacks;
use super::upload::{Opening, Upload};

/// A node that was passed over is tried again with a later volume, since a put may take days. Within
/// one volume only a wait ends its rest, or two nodes could take turns at failing for ever.
const REST: Duration = Duration::from_secs(300);

pub(crate) struct Placer<'a> {
    pub(crate) transfers: &'a Transfers,
    pub(crate) job: Job<'a>,
    pub(crate) worker: Id,
    /// Those to choose from.
    pub(crate) nodes: Vec<Node>,
    /// So many of a volume's replicas are left for disks that are absent.
    pub(crate) held_back: usize,
    stored: HashMap<PeerId, u64>,
    setbacks: Setbacks,
    /// The names of the nodes that took a replica.
    pub(crate) used: BTreeSet<String>,
}

/// So many replicas of one `share` of a volume, or else of its own bytes.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) share: Option<u8>,
    pub(crate) count: usize,
}

/// Shows the source its first whole read, which later ones must equal.
struct FirstRead<'r, 'v> {
    new: &'r mut NewVolume<'v>,
    input: &'r Input<'r>,
    share: Option<u8>,
}

impl Watcher for FirstRead<'_, '_> {
    fn see(&mut self, offset: u64, data: &[u8]) {
        if !self.new.is_read {
            (self.input.in_order)(offset, data);
        }
    }

    fn hashed(&mut self, hash: Digest) -> Result<()> {
        if self.share.is_some() {
            return Ok(());
        }
        if !self.new.is_read {
            (self.input.confirm)()?;
        }
        self.new.settle(hash)
    }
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
            held_back: 0,
            stored,
            setbacks: Setbacks::default(),
            used: BTreeSet::new(),
        })
    }

    /// Why the node that failed last did.
    pub(crate) fn last_failure(&self) -> Option<&Error> {
        self.setbacks.last.as_ref()
    }

    /// Places replicas that hold `input`, as far as nodes take them.
    pub(crate) fn place(
        &mut self,
        new: &mut NewVolume,
        input: &Input,
        wanted: Wanted,
    ) -> Result<()> {
        let Transfers { keys, spools, .. } = self.transfers;
        let code = keys.outer_code(new.volume.id, wanted.share, new.volume.geometry);
        let mut coded = Coded::new(spools, code, input.data)?;
        self.setbacks.end_rests(REST);

        loop {
            let uploads = self.open_uploads(new, wanted)?;
            if !uploads.is_empty() {
                self.send(&mut coded, uploads, new, input, wanted.share)?;
            } else if new.holding(wanted.share) >= wanted.count || !self.wait(new)? {
                self.report_setbacks();
                return Ok(());
            }
        }
    }

    /// For when no other node is left. False if it is no use.
    fn wait(&mut self, new: &NewVolume) -> Result<bool> {
        let stake = if new.holders.len() < new.volume.needed() {
            Stake::TheJob
        } else {
            Stake::ACopy
        };
        let awaited = self.setbacks.awaited(&new.holding_nodes());

        let has_waited = self.job.wait_for(&awaited, stake)?;
        if has_waited {
            self.setbacks.end_rests(Duration::ZERO);
        }
        Ok(has_waited)
    }

    fn send(
        &mut self,
        coded: &mut Coded,
        mut uploads: Vec<Upload>,
        new: &mut NewVolume,
        input: &Input,
        share: Option<u8>,
    ) -> Result<()> {
        let sinks = uploads
            .iter_mut()
            .map(|upload| upload as &mut dyn Sink)
            .collect();
        let mut watcher = FirstRead { new, input, share };
        let hash = coded.stream(self.job, Stage::Upload, &mut watcher, sinks)?;
        if hash.is_some() && !matches!(new.carries, Carries::Data) {
            (new.on_milestone)(&new.volume, Milestone::CarriesVersion)?;
        }

        for upload in uploads {
            let node = upload.node().clone();
            let attempt = match hash {
                Some(hash) => {
                    let share = share.map(|number| Share { number, hash });
                    let version = new.carries.version(new.volume.id);
                    upload.commit(&new.volume, share, version.as_ref())?
                }
                None => upload.abandon()?,
            };
            self.conclude(new, &node, attempt)?;
        }
        Ok(())
    }

    fn conclude(&mut self, new: &mut NewVolume, node: &Node, attempt: Attempt) -> Result<()> {
        match attempt {
            Attempt::Placed(placed) => self.enter(new, node, &placed),
            Attempt::Broken(broken) => self.set_back(new, node, *broken),
        }
    }

    fn enter(&mut self, new: &mut NewVolume, node: &Node, placed: &Placed) -> Result<()> {
        let is_entered = self.transfers.catalog.write(|tx| {
            tx.add_volume(&new.volume)?;
            placed.record(tx)
        })?;
        if !is_entered {
            self.pass_over(node);
            return Ok(());
        }

        *self.stored.entry(node.id).or_default() += new.volume.stored_bytes();
        new.holders.push(Holder {
            node: node.id,
            share: placed.replica.share_number(),
        });
        self.used.insert(node.name.clone());
        self.setbacks.clear(node.id);
        Ok(())
    }

    fn set_back(&mut self, new: &mut NewVolume, node: &Node, broken: Broken) -> Result<()> {
        self.job.shutdown.check()?;
        let error = Error::node(&node.name, &broken.error);
        if broken.is_worth_another_try(self.job) {
            self.job
                .observer
                .note(&format!("{}; trying it again", error.message));
        } else {
            self.setbacks.add(node, error, Some(broken.error));
        }

        if broken.delivery.has_begun() {
            new.deliveries.push(broken.delivery);
            return Ok(());
        }
        self.transfers
            .catalog
            .write(|tx| tx.cancel_upload(new.volume.id, node.id))
    }

    /// Begins the next few of the replicas that the volume lacks.
    fn open_uploads(&mut self, new: &mut NewVolume, wanted: Wanted) -> Result<Vec<Upload<'a>>> {
        // Each upload holds a window of 32 MiB, and as much again while it precomputes.
        let at_once = if new.volume.scheme.is_precomputed() {
            2
        } else {
            3
        };

        let mut uploads: Vec<Upload> = Vec::new();
        while uploads.len() < at_once && new.holding(wanted.share) + uploads.len() < wanted.count {
            if new.holders.len() + uploads.len() + self.held_back >= new.volume.copies.into()
                && self.held_back > 0
            {
                break;
            }

            let mut taken = new.holding_nodes();
            taken.extend(uploads.iter().map(|upload| upload.node().id));

            let Some(node) = self.choose(new, wanted.share, &taken) else {
                break;
            };
            uploads.extend(self.open_upload(new, &node, wanted.share)?);
        }
        Ok(uploads)
    }

    /// A node that has part of the replica already comes first.
    fn choose(&self, new: &NewVolume, share: Option<u8>, taken: &[PeerId]) -> Option<Node> {
        let excluded = self.setbacks.excluded();
        let bytes = new.volume.stored_bytes();
        let among = |nodes: &[Node]| {
            placement::choose(nodes, taken, &excluded, &self.stored, bytes).cloned()
        };

        let begun = self
            .nodes
            .iter()
            .filter(|node| new.has_begun(node.id, share));
        among(&Vec::from_iter(begun.cloned())).or_else(|| among(&self.nodes))
    }

    fn open_upload(
        &mut self,
        new: &mut NewVolume,
        node: &Node,
        share: Option<u8>,
    ) -> Result<Option<Upload<'a>>> {
        if !self.reserve(new.volume.id, node.id)? {
            self.pass_over(node);
            return Ok(None);
        }

        let errand = Errand {
            transfers: self.transfers,
            job: self.job,
            worker: self.worker,
            node: node.clone(),
            volume: new.volume.clone(),
            mirror: (new.mirror_on)(node.id),
        };
        match Upload::open(errand, new.take_delivery(node.id, share))? {
            Opening::Open(upload) => Ok(Some(*upload)),
            Opening::Over(attempt) => {
                self.conclude(new, node, attempt)?;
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
        self.setbacks.add(node, error, None);
    }

    fn report_setbacks(&mut self) {
        for setback in self.setbacks.untold() {
            self.job.observer.warn(&setback.message);
            if let Some(error) = setback.cause.filter(wire::Error::is_away) {
                self.transfers
                    .catalog
                    .write_if_able(|tx| tx.record_unreachable(setback.node, &error));
            }
        }
    }
}
