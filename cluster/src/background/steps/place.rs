//! Place: uploads one new replica of a volume that has been got back.

use catalog::Tx;
use common::{Error, Job, Result};
use decide::incident::Report;
use decide::plan::Target;
use decide::{Node, Share, Volume};
use snapshot::Stage;

use super::obtain::Material;
use crate::fleet::NodeResult;
use crate::keeping::keeper;
use crate::transfer::{Coded, Placed, Transfers, Upload};

pub(super) fn place(
    transfers: &Transfers,
    job: Job,
    volume: &Volume,
    material: &Material,
    target: &Target,
    share: Option<u8>,
) -> Result<Report> {
    let catalog = &transfers.catalog;
    let node = &target.node;
    let uploaded = upload(transfers, job, volume, material, node, share)?;
    job.shutdown.check()?;

    let mut placed = match uploaded {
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

    placed.replica.replaces = target.replaces;
    if !catalog.write(|tx| enter(tx, volume, &placed))? {
        return Ok(Report::NotPlaced(None));
    }
    Ok(Report::Placed(placed.replica.id))
}

/// The outer error is ours, the inner the node's.
fn upload(
    transfers: &Transfers,
    job: Job,
    volume: &Volume,
    material: &Material,
    node: &Node,
    share: Option<u8>,
) -> Result<NodeResult<Placed>> {
    let keeper = keeper(&volume.way);
    let version = transfers.catalog.read(|tx| tx.version_headed_by(volume))?;
    let derived = keeper.derive_replica(&transfers.spools, job, share, material.data())?;

    let mirror = keeper.mirror_on(node.id, material.members());
    let mut upload = match Upload::open(transfers, job, node, volume, mirror.as_ref()) {
        Ok(upload) => upload,
        Err(error) => return Ok(Err(error)),
    };

    // The hash of a share is known only once it has been read.
    let known = derived.is_none().then_some(volume.hash);
    let code = transfers.keys.outer_code(volume.id, share, volume.geometry);
    let mut coded = Coded::new(
        &transfers.spools,
        code,
        derived.as_ref().unwrap_or(material.data()),
    )?;
    let hash = coded.stream(job, Stage::Upload, known, vec![&mut upload])?;

    let share = share.zip(hash).map(|(number, hash)| Share { number, hash });
    Ok(upload.commit(volume, share, version.as_ref()))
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
