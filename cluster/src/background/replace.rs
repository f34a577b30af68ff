//! Gives a volume its wanted replicas again, and retires the ones that they replace.

use common::{Error, Result};
use decide::holdings::Authority;
use decide::keeping::Held;
use decide::ladder::Method;
use snapshot::{State, Time};

use super::journal::Case;
use super::place::{Material, Placer};
use super::recode::recode;
use crate::gate::Scope;
use crate::job::OwnerJob;
use crate::transfer::rescue;

pub(super) fn replace(job: OwnerJob, case: &Case) -> Result<String> {
    let owner = job.owner;
    let began = owner.catalog.read(|tx| Ok(tx.clock()))?;
    let mut placer = Placer::new(job, &case.volume);
    let mut successor = None;

    let is_endangered = placer.review(|review, _| review.is_at_risk() && review.missing() > 0)?;
    if is_endangered && !placer.is_rescued() || placer.target(|_| true)?.is_some() {
        let material = obtain(job, case)?;
        // The read just now may be the one that exposed it.
        if owner.catalog.read(|tx| tx.is_exposed(case.volume.id))? {
            successor = recode(&mut placer, &material)?;
        } else {
            placer.place_missing(&material)?;
        }
        if successor.is_none() {
            placer.rescue_if_endangered(&material)?;
        }
    }

    let mut serving = Placer::new(job, successor.as_ref().unwrap_or(&case.volume));
    serving.story = placer.story;
    serving.prove_newcomers()?;
    serving.retire(began)?;
    serving.conclude()
}

fn obtain(job: OwnerJob, case: &Case) -> Result<Material> {
    let work = crate::reading::work(&job.owner.transfers, job.job());
    let data = job.owner.spools.create()?;
    let sourced =
        crate::keeping::keeper(&case.volume.way).take_from_source(work, &case.volume, &data)?;
    case.retrieved(if sourced.is_whole {
        Method::Download
    } else {
        work.reader.volume(work.job, &case.volume, &data).map_err(|error| sourced.advise(error))?
    });
    Ok(Material { data, members: sourced.members })
}

impl Placer<'_> {
    fn is_rescued(&self) -> bool {
        self.job.owner.transfers.rescue.path(self.volume.id).exists()
    }

    fn place_missing(&mut self, material: &Material) -> Result<()> {
        while let Some(target) = self.target(|_| true)? {
            if let Some(failed) = self.place(material, &target)? {
                // The failed newcomer is withdrawn, but not before the data is safe without it.
                self.rescue_if_endangered(material)?;
                let gate = self.job.owner.gatekeeper.open()?.sparing_the_unreachable()?;
                gate.withdraw(&[failed], Scope::volume(self.volume))?;
            }
        }
        Ok(())
    }

    fn rescue_if_endangered(&mut self, material: &Material) -> Result<()> {
        if self.review(|review, _| review.is_at_risk())? && !self.is_rescued() {
            let path = rescue::save(
                &self.job.owner.transfers,
                self.job.job(),
                self.volume,
                &material.data,
            )?;
            self.story.push(format!("kept an encrypted copy in {}", path.display()));
        }
        Ok(())
    }

    fn prove_newcomers(&self) -> Result<()> {
        let owner = self.job.owner;
        let unproven = self.review(|review, _| {
            let mut sound = review.sound();
            sound.retain(|held| review.state(held) == State::Unproven);
            Vec::from_iter(sound.iter().map(|held| held.replica.id))
        })?;
        for replica in unproven {
            owner.challenger.audit(replica)?;
        }
        Ok(())
    }

    /// Marks the replicas that the volume can do without, and has the gate free them. Rounds since
    /// this repair `began` count as fresh.
    fn retire(&mut self, began: Time) -> Result<()> {
        let catalog = &self.job.owner.catalog;
        let id = self.volume.id;
        let gate = self.job.owner.gatekeeper.open_since(began)?.sparing_the_unreachable()?;

        if self.review(|review, _| !review.retirable().is_empty())? {
            let inventory = catalog.read(|tx| tx.inventory_of(id))?;
            let sound = self.look(&inventory, |review, _| {
                Vec::from_iter(review.sound().iter().map(|held| held.replica.id))
            })?;
            let mut staying = inventory.holdings.volumes.get(&id).cloned();
            staying
                .iter_mut()
                .for_each(|entry| entry.replicas.retain(|one| sound.contains(&one.replica.id)));
            gate.prove(&staying)?;
        }

        // It decides and marks in one transaction, so that what it counted on is still true.
        let retired = catalog.write(|tx| {
            let freshness = gate.freshness(tx);
            let is_fresh = |held: &Held| freshness.covers(held.evidence);
            let retired = self.look(&tx.inventory_of(id)?, |review, _| {
                let spare = review.retirable_by(is_fresh);
                Vec::from_iter(spare.iter().map(|held| (held.replica.id, held.node.name.clone())))
            })?;
            retired
                .iter()
                .try_for_each(|(replica, _)| tx.mark(*replica, Authority::Conditional))?;
            Ok(retired)
        })?;
        gate.free(Scope::volume(self.volume))?;

        for (replica, node) in retired {
            let is_left = catalog.read(|tx| tx.locate(replica))?.is_some();
            let deed = if is_left { "retired" } else { "deleted" };
            self.story.push(format!("{deed} the old one on {node:?}"));
        }
        Ok(())
    }

    fn conclude(mut self) -> Result<String> {
        let (missing, faulty) =
            self.review(|review, _| (review.missing(), review.held.len() - review.sound().len()))?;
        if missing > 0 {
            self.story.push(format!("no node can take the {missing} that it lacks"));
            return Err(
                Error::failed(self.story.join("; ")).hint("add a node with `holdfast node add`")
            );
        }
        if faulty > 0 {
            self.story.push("the old replica stays until its replacement is certified".into());
            return Err(Error::failed(self.story.join("; ")));
        }
        Ok(if self.story.is_empty() {
            "it has all its replicas".into()
        } else {
            self.story.join("; ")
        })
    }
}
