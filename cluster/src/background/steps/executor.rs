//! Hands each step to its code, and keeps what one step leaves for the next.

use common::{Awaited, Error, Fault, FleetFault, Job, Result};
use decide::Node;
use decide::Volume;
use decide::incident::{Report, Step};
use decide::ladder::{Climbed, Rung};
use snapshot::{Stage, Time};
use wire::Id;

use super::obtain::Material;
use super::{mend, place, recode, retire};
use crate::background::journal::Journal;
use crate::gate::Scope;
use crate::keeping::{Absent, Mending, Setback, keeper};
use crate::transfer::Errand;
use crate::transfer::{Transfers, rescue};
use crate::workshop::Workshop;
use crate::{keeping, reading};

pub(crate) struct Executor {
    pub(crate) workshop: Workshop,
    worker: Id,
    absent: Absent,
    /// Rounds since then count as fresh evidence.
    began: Time,
    volume: Volume,
    /// The volume that was coded anew, if one was.
    stand_in: Option<Volume>,
    material: Option<Material>,
}

impl Executor {
    pub(crate) fn new(
        workshop: Workshop,
        worker: Id,
        volume: Volume,
        absent: Absent,
    ) -> Result<Executor> {
        let began = workshop.transfers.catalog.read(|tx| Ok(tx.clock()))?;
        Ok(Executor {
            workshop,
            worker,
            absent,
            began,
            volume,
            stand_in: None,
            material: None,
        })
    }

    /// `subject` is the id of the volume that the step is about.
    pub(crate) fn carry_out(
        &mut self,
        job: Job,
        journal: &Journal,
        subject: Id,
        step: Step,
    ) -> Result<Report> {
        let Workshop {
            transfers,
            challenger,
            gatekeeper,
            ..
        } = &self.workshop;
        let stand_in = self
            .stand_in
            .as_ref()
            .filter(|stand_in| stand_in.id == subject);
        let volume = stand_in.unwrap_or(&self.volume);

        match step {
            Step::Climb(rung) => {
                let climbed = self.climb(job, rung)?;
                if let Climbed::Whole(method) = climbed {
                    journal.retrieved(method);
                }
                Ok(Report::Climbed(climbed))
            }
            Step::Recode { first } => {
                let stand_in = recode::stand_in(transfers, job, volume, self.material()?.data())?;
                transfers.catalog.write(|tx| {
                    // Until it takes over it is unfinished, so it is swept if this process dies.
                    tx.add_volume(&stand_in)?;
                    tx.begin_upload(stand_in.id, first, self.worker)
                })?;
                Ok(Report::Recoded(self.stand_in.insert(stand_in).id))
            }
            Step::Place { target, share } => {
                if stand_in.is_some() {
                    transfers
                        .catalog
                        .write(|tx| tx.begin_upload(subject, target.node.id, self.worker))?;
                }
                let material = self.material()?;
                let errand = Errand {
                    transfers,
                    job,
                    worker: self.worker,
                    node: target.node.clone(),
                    volume: volume.clone(),
                    mirror: keeper(&volume.way).mirror_on(target.node.id, material.members()),
                };
                place::place(errand, material, target.replaces, share)
            }
            Step::Certify(replica) => {
                job.begin(Stage::Certify, 0);
                challenger.audit_patiently(job, &[replica])?;
                Ok(Report::Done)
            }
            Step::Rescue => {
                rescue::save(transfers, job, volume, self.material()?.data()).map(Report::Rescued)
            }
            Step::Withdraw(made) => {
                let gate = gatekeeper.open()?.sparing_the_unreachable()?;
                gate.withdraw(&[made], Scope::volume(volume))?;
                Ok(Report::Done)
            }
            Step::TakeOver => {
                recode::take_over(&transfers.catalog, subject, self.volume.id)?;
                Ok(Report::Done)
            }
            Step::Retire => {
                // The spool is of no more use, and the gate may take long.
                self.material = None;
                retire::retire(gatekeeper, &transfers.policy, volume, self.began)
                    .map(Report::Retired)
            }
            Step::Mend(replica) => self.put_right(job, journal, replica, mend::mend),
            Step::Refill(replica) => self.put_right(job, journal, replica, |mending| {
                keeping::refill(keeper(&mending.located.volume.way), mending)?;
                Ok(Report::Done)
            }),
            Step::WriteOff { replica, why } => {
                mend::write_off(&transfers.catalog, replica, &why)?;
                Ok(Report::Done)
            }
            Step::Close(_) => Err(Error::bug("a closed incident has no step to carry out")),
        }
    }

    fn climb(&mut self, job: Job, rung: Rung) -> Result<Climbed> {
        let work = reading::work(&self.workshop.transfers, job);
        let material = match &mut self.material {
            Some(material) => material,
            none => none.insert(Material::begin(work, &self.volume)?),
        };
        material.climb(work, rung)
    }

    fn material(&self) -> Result<&Material> {
        let whole = self
            .material
            .as_ref()
            .filter(|material| material.is_whole());
        whole.ok_or_else(|| Error::bug("a step needs a volume that has not been read"))
    }

    fn put_right(
        &self,
        job: Job,
        journal: &Journal,
        replica: Id,
        work: fn(&Mending) -> keeping::Attempt<Report>,
    ) -> Result<Report> {
        let transfers = &self.workshop.transfers;
        let Some((located, _)) = transfers.catalog.read(|tx| tx.locate(replica))? else {
            return Err(Error::new(Fault::Conflict, "it was removed meanwhile"));
        };

        let mending = Mending {
            work: reading::work(transfers, job),
            located: &located,
            absent: self.absent,
            retrieved: &|method| journal.retrieved(method),
        };
        loop {
            let error = match work(&mending) {
                Ok(report) => return Ok(report),
                Err(Setback::Hopeless(why)) => return Ok(Report::Hopeless(why)),
                Err(Setback::Passing(error)) => error,
            };
            if !wait_for_its_node(transfers, job, &located.node, &error)? {
                return Err(error);
            }
        }
    }
}

/// False unless the `error` is an outage of this node, and is worth sitting out. Where it was another
/// node's, the ladder has waited already.
fn wait_for_its_node(transfers: &Transfers, job: Job, node: &Node, error: &Error) -> Result<bool> {
    let Fault::Fleet(FleetFault::Node(error)) = &error.fault else {
        return Ok(false);
    };
    if !error.may_pass() {
        return Ok(false);
    }

    let awaited = Awaited {
        node: node.name.clone(),
        error: error.clone(),
    };
    job.wait_for(&[awaited], transfers.stake_without(node)?)
}
