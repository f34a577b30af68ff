//! The ladder: gets a volume back in the cheapest way that works.

use archive::spool::Spools;
use catalog::Entry;
use common::{Error, FleetFault, Result};
use decide::holdings::Role;
use decide::ladder::{Method, Rung};
use decide::{Located, Volume};
use por::{Medium, Salvage, Spreading};
use snapshot::{Level, Time};
use wire::PeerId;

use super::rescue;
use super::retrieve::Retrieval;
use crate::job::OwnerJob;

/// The replicas to try, most promising first.
struct Ladder<'a> {
    job: OwnerJob<'a>,
    volume: &'a Volume,
    replicas: Vec<Located>,
    /// No replica was left out.
    complete: bool,
    scratch: &'a Spools,
}

/// Gets the bytes of `volume` into `data`, from any replica or only from those `on` one node. If it
/// will not come, those that hold the same bytes under other layouts are tried. Other room that is
/// needed is taken beside `scratch`.
pub(crate) fn retrieve(
    job: OwnerJob,
    volume: &Volume,
    on: Option<PeerId>,
    data: &dyn Medium,
    scratch: &Spools,
) -> Result<Method> {
    let lineage = job.owner.catalog.read(|tx| tx.lineage(volume.origin()))?;
    let lineage = Vec::from_iter(lineage.into_iter().map(|entry| entry.volume));
    let original = lineage.iter().find(|one| one.id == volume.origin());
    let others = lineage.iter().filter(|other| other.id != volume.id);

    let mut first_error = None;
    for candidate in [volume].into_iter().chain(others) {
        let outcome = retrieve_one(job, candidate, on, data, scratch).and_then(|method| {
            original.map_or(Ok(()), |original| check_stand_in(job, candidate, original, data))?;
            Ok(method)
        });
        match outcome {
            Err(error) if error.is_unobtainable() => {
                first_error.get_or_insert(error);
            }
            outcome => return outcome,
        }
    }
    Err(first_error.unwrap_or_else(|| Error::bug("no volume was tried")))
}

/// A thief of the key can say that any bytes stand for a volume, so the `original` has the last word.
fn check_stand_in(
    job: OwnerJob,
    stand_in: &Volume,
    original: &Volume,
    data: &dyn Medium,
) -> Result<()> {
    let same_length = stand_in.whole().bytes == original.whole().bytes;
    if stand_in.id == original.id
        || same_length && super::hashing::has_its_hash(&job.owner.keys, original, data)?
    {
        return Ok(());
    }

    let message = format!("what was said to stand for {} has other bytes", original.title());
    job.observer.warn(&message);
    job.owner.catalog.write_if_able(|tx| {
        tx.set_lost(stand_in.id)?;
        tx.log(Entry::new(Level::Critical, "forged", message.clone()).archive(&original.archive))?;
        tx.touch()
    });
    Err(Error::new(FleetFault::Damage, message).hint("someone else may have the key"))
}

fn retrieve_one(
    job: OwnerJob,
    volume: &Volume,
    on: Option<PeerId>,
    data: &dyn Medium,
    scratch: &Spools,
) -> Result<Method> {
    let ladder =
        Ladder::new(job, volume, scratch, |located| on.is_none_or(|node| node == located.node.id))?;
    let (code, parity) = (job.owner.keys.whole_code(volume), scratch.create()?);
    let salvage = Salvage::new(&code, volume.hash, data, &parity);
    match (ladder.rescued(&salvage)?, volume.way.spreading()) {
        (Some(method), _) => Ok(method),
        (None, Some(spread)) => ladder.gather(spread, data),
        (None, None) => ladder.climb(&salvage),
    }
}

/// Completes `salvage` with the bytes that `located` should hold: its volume's, or its share's.
pub(crate) fn retrieve_like(
    job: OwnerJob,
    located: &Located,
    salvage: &Salvage,
    scratch: &Spools,
) -> Result<Method> {
    let ladder = Ladder::new(job, &located.volume, scratch, |other| {
        other.replica.share == located.replica.share
    })?;
    match located.replica.share {
        Some(_) => Ladder { complete: false, ..ladder }.climb(salvage),
        None => ladder.rescued(salvage)?.map_or_else(|| ladder.climb(salvage), Ok),
    }
}

impl<'a> Ladder<'a> {
    fn new(
        job: OwnerJob<'a>,
        volume: &'a Volume,
        scratch: &'a Spools,
        wanted: impl Fn(&Located) -> bool,
    ) -> Result<Ladder<'a>> {
        let (mut all, retired) = job
            .owner
            .catalog
            .read(|tx| Ok((tx.replicas_of(volume.id)?, tx.retired_replicas_of(volume.id)?)))?;
        // Among shares that are equally good, the first ones are the volume's own bytes.
        all.sort_by_key(|(located, evidence)| {
            (!located.node.reachable(), evidence.state(Time::now()), located.replica.share_number())
        });
        all.extend(retired);

        let count = all.len();
        let replicas = Vec::from_iter(all.into_iter().map(|(located, _)| located).filter(wanted));
        Ok(Ladder { job, volume, complete: replicas.len() == count, replicas, scratch })
    }

    fn rescued(&self, salvage: &Salvage) -> Result<Option<Method>> {
        let whole = self.complete
            && rescue::load(&self.job.owner.transfers, self.job.job(), self.volume, salvage)?
            && salvage.decode()?;
        Ok(whole.then(|| if salvage.corrected() > 0 { Method::Decode } else { Method::Download }))
    }

    fn climb(&self, salvage: &Salvage) -> Result<Method> {
        let mut retrieval = Retrieval::new(self.job, &self.replicas, salvage, self.scratch)?;
        Rung::ALL.into_iter().try_for_each(|effort| retrieval.make(effort))?;
        self.conclude(retrieval.method, &[retrieval])
    }

    /// Makes each effort for one share after another, until their proven symbols are enough.
    fn gather(&self, spread: Spreading, data: &dyn Medium) -> Result<Method> {
        let mut groups: Vec<Vec<Located>> = Vec::new();
        for located in self.replicas.iter().cloned() {
            match groups.iter_mut().find(|group| group[0].replica.share == located.replica.share) {
                Some(group) => group.push(located),
                None => groups.push(vec![located]),
            }
        }
        let room = |group: &Vec<Located>| {
            Ok((
                self.job.owner.keys.code_of(&group[0]),
                self.scratch.create()?,
                self.scratch.create()?,
            ))
        };
        let rooms = groups.iter().map(room).collect::<Result<Vec<_>>>()?;
        let salvages =
            Vec::from_iter(groups.iter().zip(&rooms).map(|(group, (code, data, parity))| {
                Salvage::new(code, group[0].hash(), data, parity)
            }));
        let begun = groups
            .iter()
            .zip(&salvages)
            .map(|(group, salvage)| Retrieval::new(self.job, group, salvage, self.scratch));
        let mut retrievals = begun.collect::<Result<Vec<_>>>()?;
        let steps =
            Rung::ALL.into_iter().flat_map(|effort| (0..groups.len()).map(move |at| (effort, at)));
        for (effort, at) in steps {
            retrievals[at].make(effort)?;
            let share = |at: usize| {
                let is_whole = retrievals[at].method.is_some();
                let salvage = retrievals[at].salvage;
                por::Share {
                    number: groups[at][0].replica.share_number().unwrap_or_default(),
                    data: &rooms[at].1,
                    proven: Box::new(move |block| is_whole || salvage.is_certain(block)),
                }
            };
            let suffice = |shares: Vec<por::Share>| -> Result<bool> {
                Ok(spread.decode(&shares, data)?
                    && super::hashing::has_its_hash(&self.job.owner.keys, self.volume, data)?)
            };

            // A share that is not whole has only its tags to speak for it, and they may be forged.
            let whole = (0..groups.len()).filter(|&at| retrievals[at].method.is_some());
            let whole = Vec::from_iter(whole.map(share));
            let from_whole = whole.len() >= spread.needed.into() && suffice(whole)?;
            if from_whole || suffice((0..groups.len()).map(share).collect())? {
                let extracting = effort == Rung::Extract;
                let methods =
                    Vec::from_iter(retrievals.iter().filter_map(|retrieval| retrieval.method));
                let in_part = |retrieval: &Retrieval| {
                    retrieval.method.is_none()
                        && (0..self.volume.geometry.data_blocks())
                            .any(|block| retrieval.salvage.is_certain(block))
                };
                let pooled = retrievals.iter().any(in_part).then_some(if extracting {
                    Method::Extract
                } else {
                    Method::Decode
                });
                return self.conclude(methods.into_iter().chain(pooled).max(), &retrievals);
            }
        }
        self.conclude(None, &retrievals)
    }

    /// Records what was met, and says why if the volume has not come back.
    fn conclude(&self, method: Option<Method>, retrievals: &[Retrieval]) -> Result<Method> {
        let (volume, title) = (self.volume, self.volume.title());
        retrievals.iter().for_each(Retrieval::report);
        let away = retrievals.iter().find_map(Retrieval::away);
        let too_few = retrievals.len() < volume.needed()
            && self.replicas.iter().all(|located| located.replica.share.is_some())
            && !retrievals.iter().any(Retrieval::met_damage);
        let unknown = self.replicas.is_empty() || too_few;
        let lost = method.is_none() && self.complete && !unknown && away.is_none();
        if lost || method.is_some() && (self.complete || volume.way.spreading().is_none()) {
            self.job.owner.catalog.write_if_able(|tx| {
                // A mirror that lags behind has not lost what it never had.
                let lagging = tx
                    .replicas_of(volume.id)?
                    .iter()
                    .any(|(_, evidence)| volume.keeping().is_catching_up(evidence));
                // Nor is it a loss if what was removed has been freed.
                let is_wanted = !lost || tx.role_of(volume)?.is_some_and(Role::is_active);
                if !lost || lagging || !is_wanted {
                    return tx.clear_lost(volume.id);
                }
                if tx.set_lost(volume.id)? {
                    let message =
                        format!("{title} is lost: every way of getting it back has failed");
                    tx.log(Entry::new(Level::Critical, "lost", message).archive(&volume.archive))?;
                }
                Ok(())
            });
        }
        let elsewhere = "leave out --from, so that the other replicas are used too";
        method.ok_or_else(|| match away {
            Some((node, error)) => {
                let kind = if retrievals.iter().any(Retrieval::met_damage) {
                    FleetFault::Damage
                } else {
                    FleetFault::Node(error.clone())
                };
                Error::new(kind, format!("cannot get {title}: node {node:?} {error}"))
                    .hint(error.hint())
            }
            None if self.replicas.is_empty() => Error::new(
                FleetFault::OutOfSight,
                format!("no replica of {title} is known there"),
            )
            .hint(
                "`holdfast status` shows where replicas are; `holdfast node add` finds those \
                     on a node that comes back",
            ),
            None if unknown => Error::new(
                FleetFault::OutOfSight,
                format!(
                    "{title} needs {} shares, and has {} there",
                    volume.needed(),
                    retrievals.len()
                ),
            )
            .hint(if self.complete {
                "`holdfast node add` finds the shares on a node that comes back"
            } else {
                elsewhere
            }),
            None => Error::new(
                FleetFault::Damage,
                format!("cannot get {title}: it is damaged beyond what its code can mend"),
            )
            .hint(if self.complete {
                "try an older --version, or another source; delete no replica, since a node that \
                 returns may hold the missing blocks"
            } else {
                elsewhere
            }),
        })
    }
}
