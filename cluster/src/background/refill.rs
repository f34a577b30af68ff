//! Precomputes a new budget of answers, and in doing so checks every byte of the replica.
//!
//! The answers come from data that matched the volume's hash and from parity made again here,
//! never from what the node merely sent. Any difference between the two is damage.

use catalog::Entry;
use common::Result;
use decide::Located;
use snapshot::Level;
use wire::Id;

use super::journal::Case;
use crate::job::OwnerJob;
use crate::keeping::{Absent, Mending, Setback};

/// Stops trusting a replica, so that the plan replaces it.
pub(super) fn write_off(job: OwnerJob, located: &Located, why: &str) -> Result<String> {
    job.owner.catalog.write(|tx| {
        tx.update_evidence(located.replica.id, |evidence| evidence.write_off(why))?;
        tx.log(
            Entry::new(
                Level::Critical,
                "written-off",
                format!("{} is to be replaced: {why}", located.title()),
            )
            .about(located),
        )
    })?;
    Ok(format!("the replica on {:?} cannot be mended: {why}", located.node.name))
}

pub(super) fn refill(job: OwnerJob, case: &Case, replica: Id) -> Result<String> {
    let Some((located, _)) = job.owner.catalog.read(|tx| tx.locate(replica))? else {
        return Ok("it was removed meanwhile".into());
    };
    let retrieved = |method| case.retrieved(method);
    let mending = Mending {
        work: crate::reading::work(&job.owner.transfers, job.job()),
        located: &located,
        absent: Absent::Leave,
        retrieved: &retrieved,
    };
    match crate::keeping::refill(crate::keeping::keeper(&located.volume.way), &mending) {
        Err(Setback::Hopeless(why)) => write_off(job, &located, &why),
        Err(Setback::Passing(error)) => Err(error),
        Ok(()) => Ok(format!("made new answers for the replica on {:?}", located.node.name)),
    }
}
