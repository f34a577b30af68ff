//! Carries out what the plan asks for (BJO's Phase II). Each task is an incident in the catalog.

pub(crate) mod chores;
mod journal;
mod mend;
mod place;
mod recode;
mod refill;
mod replace;

use std::sync::Arc;

pub(crate) use chores::{chores, tidy_up};
use common::{Observer, Result, Throttle};
use decide::inventory::Inventory;
use decide::plan::{Need, Task};
use journal::Case;
use snapshot::Incident;

use crate::job::OwnerJob;
use crate::keeping::Absent;
use crate::owner::Owner;

/// All that the fleet needs, worst first.
pub(crate) fn needs(owner: &Owner, inventory: &Inventory) -> Vec<Need> {
    inventory.needs(&owner.config.policy(), &owner.transfers.rescue.list())
}

/// Does one task, and gives its incident. `None` if another process has the volume, or if the
/// task is no longer needed.
pub(crate) fn perform(
    owner: &Arc<Owner>,
    need: &Need,
    throttle: &Throttle,
    observer: &dyn Observer,
) -> Result<Option<Incident>> {
    perform_with(OwnerJob { owner, observer, throttle }, need, Absent::Leave)
}

pub(crate) fn perform_with(job: OwnerJob, need: &Need, absent: Absent) -> Result<Option<Incident>> {
    let OwnerJob { owner, observer, throttle } = job;
    let still_needed = |inventory: &Inventory| {
        needs(owner, inventory).into_iter().find(|found| found.task == need.task)
    };
    let Some(case) = Case::open(owner, need.volume, still_needed, observer)? else {
        return Ok(None);
    };
    let job = OwnerJob { owner, observer: &case, throttle };
    let outcome = match need.task {
        Task::Replace => replace::replace(job, &case),
        Task::Mend(replica) => mend::mend(job, &case, replica, absent),
        Task::Refill(replica) => refill::refill(job, &case, replica),
    };
    case.close(outcome).map(Some)
}
