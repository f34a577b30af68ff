//! Place: uploads one new replica of a volume that has been got back.

use catalog::Tx;
use common::{Awaited, Error, Result};
use decide::incident::Report;
use decide::{Share, Volume};
use snapshot::Stage;
use wire::Id;

use super::obtain::Material;
use crate::fleet::NodeResult;
use crate::keeping::keeper;
use crate::transfer::{Attempt, Coded, Delivery, Errand, Expecting, Opening, Placed, Upload};

/// The new replica `replaces` another, once it is certified.
pub(super) fn place(
    errand: Errand,
    material: &Material,
    replaces: Option<Id>,
    share: Option<u8>,
) -> Result<Report> {
    let Errand {
        transfers,
        job,
        node,
        volume,
        ..
    } = &errand;
    let catalog = &transfers.catalog;

    let uploaded = upload_patiently(&errand, material, share);
    if !matches!(uploaded, Ok(Ok(_))) {
        catalog.write_if_able(|tx| tx.release_partials(volume.id));
    }
    job.shutdown.check()?;

    let mut placed = match uploaded? {
        Ok(placed) => placed,
        Err(error) => {
            if error.is_away() {
                catalog.write_if_able(|tx| tx.record_unreachable(node.id, &error));
            }
            return Ok(Report::NotPlaced(Some(
                Error::node(&node.name, &error).message,
            )));
        }
    };

    placed.replica.replaces = replaces;
    if !catalog.write(|tx| enter(tx, volume, &placed))? {
        return Ok(Report::NotPlaced(None));
    }
    keeper(&volume.way).furnish(
        &errand,
        placed.replica.id,
        material.members(),
        material.data(),
    )?;
    Ok(Report::Placed(placed.replica.id))
}

/// The outer error is ours, the inner the node's.
fn upload_patiently(
    errand: &Errand,
    material: &Material,
    share: Option<u8>,
) -> Result<NodeResult<Placed>> {
    let Errand {
        transfers,
        job,
        node,
        volume,
        ..
    } = errand;
    let derived =
        keeper(&volume.way).derive_replica(&transfers.spools, *job, share, material.data())?;
    let code = transfers.keys.outer_code(volume.id, share, volume.geometry);
    let data = derived.as_ref().unwrap_or(material.data());
    let mut coded = Coded::new(&transfers.spools, code, data)?;

    let mut delivery = Delivery::new(node.id, share);
    loop {
        let attempt = match Upload::open(errand.clone(), delivery)? {
            Opening::Open(upload) => send(errand, *upload, &mut coded, share)?,
            Opening::Over(attempt) => attempt,
        };
        let broken = match attempt {
            Attempt::Placed(placed) => return Ok(Ok(*placed)),
            Attempt::Broken(broken) => broken,
        };

        if !broken.is_worth_another_try(*job) && !wait(errand, &broken.error)? {
            return Ok(Err(broken.error));
        }
        delivery = broken.delivery;
    }
}

/// False if it is no use.
fn wait(errand: &Errand, error: &wire::Error) -> Result<bool> {
    if !error.may_pass() || !errand.job.is_patient() {
        return Ok(false);
    }

    let awaited = Awaited {
        node: errand.node.name.clone(),
        error: error.clone(),
    };
    let stake = errand.transfers.stake_without(&errand.node)?;
    errand.job.wait_for(&[awaited], stake)
}

fn send(
    errand: &Errand,
    mut upload: Upload,
    coded: &mut Coded,
    share: Option<u8>,
) -> Result<Attempt> {
    let Errand {
        transfers,
        job,
        volume,
        ..
    } = errand;

    // The hash of a share is known only once it has been read.
    let mut expecting = Expecting(share.is_none().then_some(volume.hash));
    let Some(hash) = coded.stream(*job, Stage::Upload, &mut expecting, vec![&mut upload])? else {
        return upload.abandon();
    };

    let version = transfers.catalog.read(|tx| tx.version_headed_by(volume))?;
    let share = share.map(|number| Share { number, hash });
    upload.commit(volume, share, version.as_ref())
}

/// A node that was proven in full to hold these bytes stays proven under new parity.
fn enter(tx: &mut Tx, volume: &Volume, placed: &Placed) -> Result<bool> {
    let lineage = tx.lineage(volume.origin())?;
    let mut replicas = lineage.iter().flat_map(|entry| &entry.replicas);
    let was_proven = replicas
        .any(|entry| entry.replica.node == placed.replica.node && entry.evidence.proven_in_full);

    let is_entered = placed.record(tx)?;
    if is_entered && was_proven {
        tx.set_proven_in_full(placed.replica.id)?;
    }
    Ok(is_entered)
}
