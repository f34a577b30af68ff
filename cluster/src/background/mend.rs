//! Mends light damage in place, with traffic in proportion to it.

use common::Result;
use decide::Located;
use wire::Id;

use super::journal::Case;
use super::refill::write_off;
use crate::job::OwnerJob;
use crate::keeping::{Absent, Attempt, Mending, Setback};
use crate::transfer::Transfers;

pub(super) fn mend(job: OwnerJob, case: &Case, id: Id, absent: Absent) -> Result<String> {
    let owner = job.owner;
    let Some((located, _)) = owner.catalog.read(|tx| tx.locate(id))? else {
        return Ok("it was removed meanwhile".into());
    };
    let retrieved = |method| case.retrieved(method);
    let mending = Mending {
        work: crate::reading::work(&owner.transfers, job.job()),
        located: &located,
        absent,
        retrieved: &retrieved,
    };
    let done = match run(&mending) {
        Ok(done) => done,
        Err(Setback::Hopeless(why)) => return write_off(job, &located, &why),
        Err(Setback::Passing(error)) => return Err(error),
    };
    owner.catalog.write(|tx| tx.update_evidence(id, |evidence| evidence.mended()))?;
    job.step("certify", 0);
    owner.challenger.audit(id)?;
    match owner.catalog.read(|tx| tx.locate(id))?.map(|(_, evidence)| evidence) {
        Some(evidence) if evidence.damaged => {
            write_off(job, &located, "it still fails challenges, with nothing left to mend")
        }
        _ => Ok(format!("{done} on {:?}", located.node.name)),
    }
}

fn run(mending: &Mending) -> Attempt<String> {
    let manifests = restore_manifests(mending.work.transfers, mending.located)?;

    Ok(match crate::keeping::keeper(&mending.located.volume.way).mend(mending)? {
        Some(done) => done,
        None if manifests > 0 => "restored the manifest".into(),
        None => "found no lasting damage".into(),
    })
}

/// Gives the number of copies that were lacking.
fn restore_manifests(transfers: &Transfers, located: &Located) -> Attempt<usize> {
    let Transfers { catalog, fleet, .. } = transfers;
    let id = located.replica.id;
    let remote = fleet.remote(&located.node);
    let setback = |error: wire::Error| Setback::at(located, error);

    let sealed = catalog.read(|tx| tx.manifest(id))?;
    let proven = fleet.wait(remote.prove_manifest(id, &sealed)).map_err(setback)?;

    let lacking = 2usize.saturating_sub(proven);
    for _ in 0..lacking {
        fleet.wait(remote.add_manifest(id, sealed.clone())).map_err(setback)?;
    }
    Ok(lacking)
}
