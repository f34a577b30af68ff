//! Gives a volume its wanted replicas again, and deletes the ones that they replace.

use snapshot::State;
use wire::{Id, Member, PeerId};

use super::adopted;
use super::incident::Case;
use crate::audit;
use crate::catalog::Inventory;
use crate::decide::plan::{Held, Review};
use crate::decide::rules::grace;
use crate::error::{Error, Result};
use crate::job::Job;
use crate::model::{Located, Node, Share, Volume};
use crate::remote::is_away;
use crate::spool::Spool;
use crate::survey;
use crate::volume::{Coded, Upload, make_share, rescue, retrieve};

struct Replacement<'a> {
    job: Job<'a>,
    volume: &'a Volume,
    /// Nodes that were tried.
    tried: Vec<PeerId>,
    /// What was done, and what could not be, in words.
    story: Vec<String>,
}

pub(super) fn replace(job: Job, case: &Case) -> Result<String> {
    let (owner, volume) = (job.owner, &case.volume);
    let mut work = Replacement { job, volume, tried: Vec::new(), story: Vec::new() };
    let endangered =
        work.review(|review, _| review.is_at_risk() && review.missing() > 0)? && !work.is_rescued();
    if endangered || work.target()?.is_some() {
        let (data, members) = match &volume.adopted {
            Some(adoption) => adopted::obtain(job, case, adoption)
                .map(|obtained| (obtained.data, obtained.members.list))?,
            None => {
                let data = Spool::new(owner)?;
                case.retrieved(retrieve(job, volume, None, &data, &data)?);
                (data, Vec::new())
            }
        };
        while let Some((node, replaces)) = work.target()? {
            work.place(&data, &members, &node, replaces)?;
        }
        work.rescue_if_endangered(&data)?;
    }
    let unproven = work.review(|review, _| {
        Vec::from_iter(
            review
                .sound()
                .iter()
                .filter(|held| review.state(held) == State::Unproven)
                .map(|held| held.replica.id),
        )
    })?;
    unproven
        .into_iter()
        .try_for_each(|replica| owner.wait(audit::round(owner, replica)).map(drop))?;
    work.retire()?;
    let (missing, faulty, healthy) = work.review(|review, _| {
        (review.missing(), review.held.len() - review.sound().len(), review.healthy())
    })?;
    if missing == 0 && healthy >= usize::from(volume.copies) {
        rescue::remove(owner, volume.id);
    }
    if missing > 0 {
        work.story.push(format!("no node can take the {missing} that it lacks"));
        return Err(
            Error::failed(work.story.join("; ")).hint("add a node with `holdfast node add`")
        );
    }
    if faulty > 0 {
        work.story.push("the old replica stays until its replacement is certified".into());
        return Err(Error::failed(work.story.join("; ")));
    }
    Ok(if work.story.is_empty() { "it has all its replicas".into() } else { work.story.join("; ") })
}

impl Replacement<'_> {
    fn look<T>(
        &self,
        inventory: &Inventory,
        look: impl FnOnce(&Review, &[Node]) -> T,
    ) -> Result<T> {
        let review = inventory.reviews(grace(&self.job.owner.config)).next();
        Ok(look(
            &review.ok_or_else(|| Error::failed("the archive was removed meanwhile"))?,
            &inventory.nodes,
        ))
    }

    /// Looks at the volume as it stands now.
    fn review<T>(&self, look: impl FnOnce(&Review, &[Node]) -> T) -> Result<T> {
        self.look(&self.job.owner.catalog.read(|tx| tx.inventory_of(self.volume.id))?, look)
    }

    fn is_rescued(&self) -> bool {
        rescue::path(self.job.owner, self.volume.id).exists()
    }

    /// Where the next new replica should go, if one is missing, and the one that it replaces.
    fn target(&self) -> Result<Option<(Node, Option<Id>)>> {
        let stored = self.job.owner.catalog.read(|tx| tx.stored_bytes())?;
        self.review(|review, nodes| {
            review
                .target(nodes, &self.tried, &stored)
                .map(|(node, replaces)| (node.clone(), replaces))
        })
    }

    fn place(
        &mut self,
        data: &Spool,
        members: &[Member],
        node: &Node,
        replaces: Option<Id>,
    ) -> Result<()> {
        let (job, owner, volume) = (self.job, self.job.owner, self.volume);
        self.tried.push(node.id);
        let version = owner.catalog.read(|tx| tx.version_headed_by(volume.id))?;
        let number = self.review(|review, _| review.fresh_share())?;
        let share = volume
            .spread
            .zip(number)
            .map(|(spread, number)| make_share(job, spread, number, data))
            .transpose()?;
        let mirror = volume.adopted.as_ref().and_then(|adoption| adoption.mirror(node.id, members));
        let placed = match Upload::open(job, node, volume.scheme, volume.geometry, mirror.as_ref())
        {
            Ok(mut upload) => {
                let mut coded = Coded::new(
                    job,
                    owner.keys.outer_code(volume.id, number, volume.geometry),
                    share.as_ref().unwrap_or(data),
                )?;
                let hash = coded.stream(
                    job,
                    "upload",
                    number.is_none().then_some(volume.hash),
                    vec![&mut upload],
                )?;
                upload.commit(
                    volume,
                    number.zip(hash).map(|(number, hash)| Share { number, hash }),
                    version.as_ref(),
                )
            }
            Err(error) => Err(error),
        };
        owner.go_on()?;
        let mut placed = match placed {
            Ok(placed) => placed,
            Err(error) => {
                self.story.push(Error::node(&node.name, &error).message);
                owner.note(|tx| {
                    if is_away(&error) { tx.record_contact(node.id, Err(&error)) } else { Ok(()) }
                });
                return Ok(());
            }
        };
        placed.replica.replaces = replaces;
        let located = [Located {
            replica: placed.replica.clone(),
            volume: volume.clone(),
            node: node.clone(),
        }];
        if !owner.catalog.write(|tx| placed.record(tx))? {
            survey::delete_from_nodes(owner, &located);
            return Ok(());
        }
        job.step("certify", 0);
        if owner
            .wait(audit::round(owner, placed.replica.id))?
            .is_some_and(|evidence| evidence.is_failed())
        {
            // The failed newcomer is withdrawn, but not before the data is safe without it.
            self.rescue_if_endangered(data)?;
            owner.catalog.write(|tx| tx.delete_replica(placed.replica.id))?;
            survey::delete_from_nodes(owner, &located);
            self.story.push(format!("a new replica on {:?} failed its first round", node.name));
        } else {
            self.story.push(format!("placed a new replica on {:?}", node.name));
        }
        Ok(())
    }

    fn rescue_if_endangered(&mut self, data: &Spool) -> Result<()> {
        if self.review(|review, _| review.is_at_risk())? && !self.is_rescued() {
            let path = rescue::save(self.job, self.volume, data)?;
            self.story.push(format!("kept an encrypted copy in {}", path.display()));
        }
        Ok(())
    }

    /// Decides and deletes in one transaction, so that what it counted on is still true.
    fn retire(&mut self) -> Result<()> {
        let retired = self.job.owner.catalog.write(|tx| {
            let retired: Vec<Located> =
                self.look(&tx.inventory_of(self.volume.id)?, |review, _| {
                    let locate = |held: &Held| Located {
                        replica: held.replica.clone(),
                        volume: self.volume.clone(),
                        node: held.node.clone(),
                    };
                    review.retirable().iter().map(locate).collect()
                })?;
            retired
                .iter()
                .try_for_each(|located| tx.delete_replica(located.replica.id))
                .map(|()| retired)
        })?;
        survey::delete_from_nodes(self.job.owner, &retired);
        self.story.extend(
            retired.iter().map(|located| format!("deleted the old one on {:?}", located.node.name)),
        );
        Ok(())
    }
}
