//! Uploads one new replica, and puts it through its first round.

use std::collections::HashSet;

use archive::spool::Spool;
use catalog::Tx;
use common::{Error, Result};
use decide::inventory::Inventory;
use decide::plan::{Review, Target};
use decide::{Node, Share, Volume};
use wire::{Id, Member, PeerId};

use crate::fleet::NodeResult;
use crate::job::OwnerJob;
use crate::transfer::{Coded, Placed, Upload, make_share};

/// A volume's bytes, checked against its hash.
pub(super) struct Material {
    pub(super) data: Spool,
    /// The files that it is made of, if it is adopted.
    pub(super) members: Vec<Member>,
}

pub(super) struct Placer<'a> {
    pub(super) job: OwnerJob<'a>,
    pub(super) volume: &'a Volume,
    tried: Vec<PeerId>,
    /// What was done, and what could not be, in words.
    pub(super) story: Vec<String>,
}

impl<'a> Placer<'a> {
    pub(super) fn new(job: OwnerJob<'a>, volume: &'a Volume) -> Placer<'a> {
        Placer { job, volume, tried: Vec::new(), story: Vec::new() }
    }

    pub(super) fn look<T>(
        &self,
        inventory: &Inventory,
        look: impl FnOnce(&Review, &[Node]) -> T,
    ) -> Result<T> {
        let review = inventory.reviews(&self.job.owner.config.policy()).next();
        let review = review.ok_or_else(|| Error::failed("the archive was removed meanwhile"))?;
        Ok(look(&review, &inventory.nodes))
    }

    /// Looks at the volume as it stands now.
    pub(super) fn review<T>(&self, look: impl FnOnce(&Review, &[Node]) -> T) -> Result<T> {
        self.look(&self.job.owner.catalog.read(|tx| tx.inventory_of(self.volume.id))?, look)
    }

    /// Where, among the nodes that are `allowed`, the next replica should go if one is missing.
    pub(super) fn target(&self, allowed: impl Fn(&Node) -> bool) -> Result<Option<Target>> {
        let stored = self.job.owner.catalog.read(|tx| tx.stored_bytes())?;
        self.review(|review, nodes| {
            let barred = nodes.iter().filter(|node| !allowed(node)).map(|node| node.id);
            let passed_over = Vec::from_iter(barred.chain(self.tried.iter().copied()));
            review.target(nodes, &passed_over, &stored)
        })
    }

    /// Gives the new replica if it failed its first round, and so is to be withdrawn.
    pub(super) fn place(&mut self, material: &Material, target: &Target) -> Result<Option<Id>> {
        let owner = self.job.owner;
        let node = &target.node;
        self.tried.push(node.id);

        let uploaded = self.upload(material, node)?;
        owner.shutdown.check()?;
        let mut placed = match uploaded {
            Ok(placed) => placed,
            Err(error) => {
                self.story.push(Error::node(&node.name, &error).message);
                if error.is_away() {
                    owner.catalog.write_if_able(|tx| tx.record_unreachable(node.id, &error));
                }
                return Ok(None);
            }
        };
        placed.replica.replaces = target.replaces;
        if !owner.catalog.write(|tx| self.enter(tx, &placed))? {
            return Ok(None);
        }

        // A mirror that fails has damaged files, and needs its parity to have them mended.
        self.job.step("certify", 0);
        owner.challenger.audit(placed.replica.id)?;
        let evidence =
            owner.catalog.read(|tx| tx.locate(placed.replica.id))?.map(|(_, evidence)| evidence);
        if self.volume.way.adoption().is_none()
            && evidence.is_some_and(|evidence| evidence.is_failed())
        {
            self.story.push(format!("a new replica on {:?} failed its first round", node.name));
            return Ok(Some(placed.replica.id));
        }
        self.story.push(format!("placed a new replica on {:?}", node.name));
        Ok(None)
    }

    /// The outer error is ours, the inner the node's.
    fn upload(&self, material: &Material, node: &Node) -> Result<NodeResult<Placed>> {
        let Placer { job, volume, .. } = *self;
        let version = job.owner.catalog.read(|tx| tx.version_headed_by(volume))?;
        let number = self.review(|review, _| review.fresh_share())?;
        let share = match volume.way.spreading().zip(number) {
            Some((spread, number)) => {
                Some(make_share(&job.owner.spools, job.job(), spread, number, &material.data)?)
            }
            None => None,
        };

        let mirror = volume.way.adoption().and_then(|one| one.mirror(node.id, &material.members));
        let mut upload =
            match Upload::open(&job.owner.transfers, job.job(), node, volume, mirror.as_ref()) {
                Ok(upload) => upload,
                Err(error) => return Ok(Err(error)),
            };

        let code = job.owner.keys.outer_code(volume.id, number, volume.geometry);
        let mut coded =
            Coded::new(&job.owner.spools, code, share.as_ref().unwrap_or(&material.data))?;
        let known = number.is_none().then_some(volume.hash);
        let hash = coded.stream(job.job(), "upload", known, vec![&mut upload])?;

        let share = number.zip(hash).map(|(number, hash)| Share { number, hash });
        Ok(upload.commit(volume, share, version.as_ref()))
    }

    /// A mirror that was proven to hold these bytes stays proven under new parity.
    fn enter(&self, tx: &mut Tx, placed: &Placed) -> Result<bool> {
        let lineage = tx.lineage(self.volume.origin())?;
        let replicas = lineage.iter().flat_map(|entry| &entry.replicas);
        let proven = replicas.filter(|entry| entry.evidence.proven_in_full);
        let proven = HashSet::<PeerId>::from_iter(proven.map(|entry| entry.replica.node));

        let is_entered = placed.record(tx)?;
        if is_entered && proven.contains(&placed.replica.node) {
            tx.set_proven_in_full(placed.replica.id)?;
        }
        Ok(is_entered)
    }
}
