//! The ladder: gets a volume back in the cheapest way that works, however it is kept.

use std::collections::VecDeque;
use std::sync::Arc;

use catalog::{Catalog, Entry};
use common::{Awaited, Error, FleetFault, Job, Result, Stake};
use decide::ladder::{Climbed, Method, Rung};
use decide::{Located, Volume};
use por::{Medium, Salvage};
use snapshot::{EventKind, Level};
use wire::PeerId;

use crate::keeping::{Climber, keeper};
use crate::retrieval::Search;
use crate::transfer::Transfers;
use crate::transfer::hashing::has_its_hash;

/// One volume on its way back. If it will not come, those that hold the same bytes under other
/// layouts are tried.
pub(crate) struct Ladder<'a> {
    data: Arc<dyn Medium + Send + 'a>,
    /// The only node that may be used.
    only: Option<PeerId>,
    /// The volume that first had these bytes, if it is still known.
    original: Option<Volume>,
    current: Volume,
    /// `None` until the first rung for the current volume.
    climber: Option<Box<dyn Climber + 'a>>,
    others: VecDeque<Volume>,
    /// Those that have failed since the last wait, with the nodes that they may yet come from.
    failed: Vec<Volume>,
    awaited: Vec<Awaited>,
    first_error: Option<Error>,
}

/// Gets the bytes of `volume` into `data`, from any replica or `only` from those on one node.
pub(crate) fn retrieve(
    transfers: &Transfers,
    job: Job,
    volume: &Volume,
    only: Option<PeerId>,
    data: &dyn Medium,
) -> Result<Method> {
    let mut ladder = Ladder::new(&transfers.catalog, volume, only, Arc::new(data))?;

    let mut next = Some(transfers.first_rung);
    while let Some(rung) = next {
        match ladder.climb(transfers, job, rung)? {
            Climbed::Whole(method) => return Ok(method),
            Climbed::Again => next = Some(transfers.first_rung),
            climbed => next = rung.after(climbed),
        }
    }
    Err(Error::bug("the ladder ended without a reason"))
}

impl<'a> Ladder<'a> {
    pub(crate) fn new(
        catalog: &Catalog,
        volume: &Volume,
        only: Option<PeerId>,
        data: Arc<dyn Medium + Send + 'a>,
    ) -> Result<Ladder<'a>> {
        let lineage = catalog.read(|tx| tx.lineage(volume.origin()))?;
        let mut others = VecDeque::from_iter(lineage.into_iter().map(|entry| entry.volume));

        let original = others.iter().find(|one| one.id == volume.origin()).cloned();
        others.retain(|other| other.id != volume.id);
        Ok(Ladder {
            data,
            only,
            original,
            current: volume.clone(),
            climber: None,
            others,
            failed: Vec::new(),
            awaited: Vec::new(),
            first_error: None,
        })
    }

    /// It waits once no way is left but nodes that are away. In the end it fails, with the reason
    /// why the first volume did not come.
    pub(crate) fn climb(&mut self, transfers: &Transfers, job: Job, rung: Rung) -> Result<Climbed> {
        let error = match self.climb_checked(transfers, job, rung) {
            Err(error) if error.is_unobtainable() => error,
            outcome => return outcome,
        };

        let first_error = self.first_error.get_or_insert(error).clone();
        self.failed.push(self.current.clone());
        self.awaited
            .extend(self.climber.iter().flat_map(|climber| climber.awaited()));

        if self.others.is_empty() {
            if !job.wait_for(&std::mem::take(&mut self.awaited), Stake::TheJob)? {
                return Err(first_error);
            }
            self.first_error = None;
            self.others = std::mem::take(&mut self.failed).into();
        }

        // The layouts share their data, so what has come is kept only if there is no other.
        let next = self.others.pop_front().ok_or(first_error)?;
        match &mut self.climber {
            Some(climber) if next.id == self.current.id => climber.revive(),
            _ => self.climber = None,
        }
        self.current = next;
        Ok(Climbed::Again)
    }

    fn climb_checked(&mut self, transfers: &Transfers, job: Job, rung: Rung) -> Result<Climbed> {
        let Some(method) = self.climb_current(transfers, job, rung)? else {
            return Ok(Climbed::Lacking);
        };

        // Its spools are of no more use.
        self.climber = None;
        self.check_stand_in(transfers, job)?;
        Ok(Climbed::Whole(method))
    }

    fn climb_current(
        &mut self,
        transfers: &Transfers,
        job: Job,
        rung: Rung,
    ) -> Result<Option<Method>> {
        if let Some(climber) = &mut self.climber {
            return climber.climb(transfers, job, rung);
        }

        let volume = &self.current;
        let is_wanted = |located: &Located| self.only.is_none_or(|node| node == located.node.id);
        let mut search = Search::new(&transfers.catalog, volume, is_wanted)?;
        if transfers.is_rehearsing() {
            search.rehearse(transfers.first_rung)?;
        }

        let code = transfers.keys.whole_code(volume);
        let salvage = Salvage::new(
            &code,
            volume.hash,
            self.data.clone(),
            transfers.spools.create()?,
        );
        if let Some(method) = search.try_rescue_file(transfers, job, &salvage)? {
            return Ok(Some(method));
        }

        let climber = keeper(&volume.way).read(transfers, search, salvage)?;
        self.climber.insert(climber).climb(transfers, job, rung)
    }

    /// A thief of the key can say that any bytes stand for a volume, so the original has the last word.
    fn check_stand_in(&self, transfers: &Transfers, job: Job) -> Result<()> {
        let stand_in = &self.current;
        let Some(original) = self
            .original
            .as_ref()
            .filter(|original| original.id != stand_in.id)
        else {
            return Ok(());
        };

        let has_its_length = stand_in.whole().bytes == original.whole().bytes;
        if has_its_length && has_its_hash(&transfers.keys, original, &self.data)? {
            return Ok(());
        }

        let message = format!(
            "what was said to stand for {} has other bytes",
            original.title()
        );
        job.observer.warn(&message);
        transfers.catalog.write_if_able(|tx| {
            tx.set_lost(stand_in.id)?;
            tx.log(
                Entry::new(Level::Critical, EventKind::Forged, message.clone())
                    .archive(&original.archive),
            )?;
            tx.touch()
        });
        Err(Error::new(FleetFault::Damage, message).hint("someone else may have the key"))
    }
}
