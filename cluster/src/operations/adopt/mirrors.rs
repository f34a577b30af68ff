//! The mirrors of an adoption, and what can be done with each.

use common::{Error, Job, Result};
use decide::Node;

use snapshot::Time;

use crate::operations::new_version::NewVersion;
use crate::transfer::{PlainMirror, Transfers};

/// Those that `--sync` can write to now, and whether some other tool keeps any of the others.
pub(super) struct Targets<'a> {
    pub(super) writable: Vec<PlainMirror<'a>>,
    pub(super) are_all: bool,
}

/// One on which the archive was never proven may be empty.
pub(super) fn open<'a>(
    transfers: &'a Transfers,
    job: Job<'a>,
    new: &NewVersion,
    node: &Node,
) -> Result<PlainMirror<'a>> {
    let site = new
        .layout
        .way
        .site(node.id)
        .ok_or_else(|| Error::bug("a mirror has no site"))?;
    let mut mirror = PlainMirror::new(transfers, job, node, site);

    let holdings = transfers.catalog.read(|tx| tx.holdings(new.archive))?;
    let mut there = holdings
        .volumes
        .values()
        .flat_map(|entry| mirror.replicas_in(entry));
    mirror.folder.may_be_new = !there.any(|one| one.evidence.proven_in_full);
    Ok(mirror)
}

/// The `source`, if it is a mirror, is never written to.
pub(super) fn targets<'a>(
    transfers: &'a Transfers,
    job: Job<'a>,
    new: &NewVersion,
    source: Option<&Node>,
) -> Result<Targets<'a>> {
    let mut targets = Targets {
        writable: Vec::new(),
        are_all: source.is_none(),
    };
    let mut is_any_possible = false;
    for node in new
        .nodes
        .iter()
        .filter(|node| Some(node.id) != source.map(|source| source.id))
    {
        let is_rotated = node.setup.away.is_some();
        let is_writable = match open(transfers, job.impatient(), new, node)?.page(&[]) {
            Ok(page) => page.is_writable,
            Err(error) if is_rotated && error.fault.may_pass() && is_absent(transfers, node) => {
                is_any_possible = true;
                continue;
            }
            // What is the matter with it shows when it is synced.
            Err(error) if error.fault.may_pass() => true,
            Err(error) => return Err(error),
        };

        is_any_possible |= is_writable;
        targets.are_all &= is_writable;
        if is_writable {
            targets.writable.push(open(transfers, job, new, node)?);
        } else {
            job.observer.note(&format!(
                "the mirror on {:?} is read-only, and is left to whatever keeps it",
                node.name
            ));
        }
    }

    if !is_any_possible {
        return Err(Error::refused("--sync has no mirror that it may write to")
            .hint("run `holdfast node add NAME PLACE --export-writable EXPORT=FOLDER`, or give that flag to `holdfast serve`"));
    }
    Ok(targets)
}

/// Whether a rotated disk is away, within its time. The catalog learns of it.
fn is_absent(transfers: &Transfers, node: &Node) -> bool {
    let Err(error) = transfers.fleet.wait(transfers.fleet.remote(node).hello()) else {
        return false;
    };
    transfers
        .catalog
        .write_if_able(|tx| tx.record_unreachable(node.id, &error));

    let known = transfers.catalog.read(|tx| tx.node(node.id));
    known.is_ok_and(|known| known.is_some_and(|known| known.is_excused(Time::now())))
}
