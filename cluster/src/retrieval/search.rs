//! Which replicas to try for a volume, and what it means if none of them yields it.

use catalog::{Catalog, Entry, Tx};
use common::{Error, FleetFault, Job, Observer, Result, Stake};
use decide::holdings::Role;
use decide::ladder::{Method, Rung};
use decide::{Located, Volume};
use por::Salvage;
use snapshot::{EventKind, Level, Time};

use super::attempt::Retrieval;
use super::source::Gaps;
use crate::transfer::{Transfers, rescue};

const ELSEWHERE: &str =
    "leave out --from and --method, so that every replica is tried in every way";

pub(crate) struct Search {
    pub(crate) volume: Volume,
    /// The most promising first.
    pub(crate) replicas: Vec<Located>,
    /// No replica was left out.
    pub(crate) is_complete: bool,
    /// Success shows that the volume is not lost.
    pub(crate) is_conclusive: bool,
}

/// Why no replica has yielded the volume.
enum Failure<'a> {
    /// This node could not be tried in full.
    Away {
        node: &'a str,
        error: &'a wire::Error,
    },
    NoReplica,
    /// There are only so many shares.
    TooFewShares(usize),
    Damaged,
}

impl Search {
    /// Among the replicas that are `wanted`. The retired ones come last.
    pub(crate) fn new(
        catalog: &Catalog,
        volume: &Volume,
        wanted: impl Fn(&Located) -> bool,
    ) -> Result<Search> {
        let all = catalog.read(|tx| {
            let mut all = tx.replicas_of(volume.id)?;

            // Among shares that are equally good, the first ones are the volume's own bytes.
            all.sort_by_key(|(located, evidence)| {
                (
                    !located.node.reachable(),
                    evidence.state(Time::now()),
                    located.replica.share_number(),
                )
            });
            all.extend(tx.retired_replicas_of(volume.id)?);
            Ok(all)
        })?;

        let count = all.len();
        let replicas = Vec::from_iter(all.into_iter().map(|(located, _)| located).filter(wanted));
        Ok(Search {
            volume: volume.clone(),
            is_complete: replicas.len() == count,
            is_conclusive: true,
            replicas,
        })
    }

    /// For a climb that begins on this `rung`. Not every way is tried then, so a failure shows no loss.
    pub(crate) fn rehearse(&mut self, rung: Rung) -> Result<()> {
        self.is_complete = false;
        let has_a_node = |located: &Located| !located.node.address.is_a_place();
        if rung != Rung::Extract || self.replicas.is_empty() {
            return Ok(());
        }

        self.replicas.retain(has_a_node);
        if self.replicas.len() < self.volume.needed() {
            let message = format!(
                "{} cannot be extracted, since that takes a node, and it lies in stores that have none",
                self.volume.title()
            );
            return Err(Error::usage(message).hint("leave out --method"));
        }
        Ok(())
    }

    /// Tries the volume's rescue file, unless the search is limited to some replicas.
    pub(crate) fn try_rescue_file(
        &self,
        transfers: &Transfers,
        job: Job,
        salvage: &Salvage,
    ) -> Result<Option<Method>> {
        let is_whole = self.is_complete
            && rescue::load(transfers, job, &self.volume, salvage)?
            && salvage.decode()?;
        if !is_whole {
            return Ok(None);
        }
        Ok(Some(if salvage.corrected() > 0 {
            Method::Decode
        } else {
            Method::Download
        }))
    }

    /// Climbs the whole ladder at once, with replicas that all hold what `salvage` is for.
    pub(crate) fn pool(
        &self,
        transfers: &Transfers,
        job: Job,
        salvage: &Salvage,
    ) -> Result<Method> {
        let mut retrieval = Retrieval::new(transfers, &self.replicas, Gaps::Believed)?;
        loop {
            for rung in Rung::ALL {
                retrieval.climb(transfers, job, salvage, rung)?;
            }

            let method = retrieval.method;
            let outcome = self.conclude(
                &transfers.catalog,
                job.observer,
                method,
                &mut [&mut retrieval],
            );
            if outcome.is_ok() || !job.wait_for(&retrieval.awaited(), Stake::TheJob)? {
                return outcome;
            }
            retrieval.revive();
        }
    }

    /// Records what the `retrievals` have met, and says why if there is no `method` by which the
    /// volume has come back.
    pub(crate) fn conclude(
        &self,
        catalog: &Catalog,
        observer: &dyn Observer,
        method: Option<Method>,
        retrievals: &mut [&mut Retrieval],
    ) -> Result<Method> {
        for retrieval in retrievals.iter_mut() {
            retrieval.report(catalog, observer);
        }

        if let Some(method) = method {
            if self.is_conclusive {
                catalog.write_if_able(|tx| tx.clear_lost(self.volume.id));
            }
            return Ok(method);
        }

        let met_damage = retrievals.iter().any(|retrieval| retrieval.met_damage());
        let all_are_shares = self
            .replicas
            .iter()
            .all(|located| located.replica.share.is_some());
        let failure = match retrievals.iter().find_map(|retrieval| retrieval.away()) {
            Some((node, error)) => Failure::Away { node, error },
            None if self.replicas.is_empty() => Failure::NoReplica,
            None if retrievals.len() < self.volume.needed() && all_are_shares && !met_damage => {
                Failure::TooFewShares(retrievals.len())
            }
            None => Failure::Damaged,
        };

        if matches!(failure, Failure::Damaged) && self.is_complete {
            catalog.write_if_able(|tx| self.record_loss(tx));
        }
        let error = self.explain(&failure);
        match failure {
            Failure::Away { .. } if met_damage => Err(error.blaming(FleetFault::Damage)),
            _ => Err(error),
        }
    }

    fn record_loss(&self, tx: &mut Tx) -> Result<()> {
        let volume = &self.volume;

        // A mirror that lags behind has not lost what it never had.
        let replicas = tx.replicas_of(volume.id)?;
        let is_lagging = replicas
            .iter()
            .any(|(_, evidence)| volume.keeping().is_catching_up(evidence));

        // Nor is it a loss if what was removed has been freed.
        let is_wanted = tx.role_of(volume)?.is_some_and(Role::is_active);
        if is_lagging || !is_wanted {
            return tx.clear_lost(volume.id);
        }

        if tx.set_lost(volume.id)? {
            let message = format!(
                "{} is lost: every way of getting it back has failed",
                volume.title()
            );
            tx.log(Entry::new(Level::Critical, EventKind::Lost, message).archive(&volume.archive))?;
        }
        Ok(())
    }

    fn explain(&self, failure: &Failure) -> Error {
        let title = self.volume.title();
        let if_complete = |hint: &'static str| if self.is_complete { hint } else { ELSEWHERE };

        match *failure {
            Failure::Away { node, error } => Error::node(node, error)
                .reworded(format!("cannot get {title}: node {node:?} {error}")),
            Failure::NoReplica => {
                let message = format!("no replica of {title} is known there");
                Error::new(FleetFault::OutOfSight, message).hint(
                    "`holdfast status` shows where replicas are; `holdfast node add` finds those \
                     on a node that comes back",
                )
            }
            Failure::TooFewShares(found) => {
                let needed = self.volume.needed();
                let message = format!("{title} needs {needed} shares, and has {found} there");
                let hint = "`holdfast node add` finds the shares on a node that comes back";
                Error::new(FleetFault::OutOfSight, message).hint(if_complete(hint))
            }
            Failure::Damaged => {
                let message =
                    format!("cannot get {title}: it is damaged beyond what its code can mend");
                let hint = "try an older --version, or another source; delete no replica, since a \
                            node that returns may hold the missing blocks";
                Error::new(FleetFault::Damage, message).hint(if_complete(hint))
            }
        }
    }
}
