//! Has a merged volume stored and certified, and then lets it take over. Until that one transaction it is
//! unfinished: it serves nothing, and if this process dies it waits for the next merge or is swept.

use std::time::Duration;

use archive::storing::{Carries, Input, Label, VolumeSink};
use catalog::{Claimant, Purpose, Tx};
use common::{Error, Fault, FleetFault, Job, Result};
use decide::Volume;
use decide::holdings::Authority;
use decide::merging::Plan;
use snapshot::{Stage, State};
use wire::Id;

use super::compose::Composed;

use crate::placing::{Ending, Layout, Leftovers, NodeSink};
use crate::transfer::Placer;
use crate::workshop::Workshop;

/// Gives the new volume. What is sent is kept for so long as `keep` says, if the work is cut short.
pub(super) fn place(
    workshop: &Workshop,
    job: Job,
    worker: Id,
    keep: Duration,
    plan: &Plan,
    composed: Composed,
) -> Result<Volume> {
    let Composed {
        data,
        bytes,
        members,
        merge,
    } = composed;
    let claimant = Claimant {
        archive: plan.sources[0].archive.clone(),
        purpose: Purpose::Merge,
        worker,
        keep,
    };

    let mut sink = open_sink(workshop, job, claimant, plan)?;
    sink.merge = Some(merge);
    sink.placer.held_back = plan.awaited.len();
    sink.caps = vec![workshop.transfers.policy.merged_bytes];

    let window = data.window(bytes);
    let input = Input {
        members: &members,
        ..Input::new(&window, bytes)
    };
    let outcome = store(workshop, &mut sink, input, plan);

    if let Err(error) = tidy_up(workshop, &sink, plan, &outcome, keep) {
        tracing::debug!("could not take back what a merge does not need: {error}");
    }
    outcome
}

fn open_sink<'a>(
    workshop: &'a Workshop,
    job: Job<'a>,
    claimant: Claimant,
    plan: &Plan,
) -> Result<NodeSink<'a>> {
    let transfers = &workshop.transfers;
    let mut nodes = transfers.catalog.read(|tx| tx.nodes())?;
    nodes.retain(|node| plan.nodes.contains(&node.id));

    let layout = Layout::of(&plan.sources[0]);
    let placer = Placer::new(transfers, job, claimant.worker, nodes)?;
    let leftovers = Leftovers::take_over(&placer, &workshop.challenger, &claimant, &layout)?;
    NodeSink::new(placer, layout, claimant, leftovers)
}

fn store(workshop: &Workshop, sink: &mut NodeSink, input: Input, plan: &Plan) -> Result<Volume> {
    let catalog = &workshop.transfers.catalog;
    let id = sink.store(Label::Merged, input, Carries::Data)?;

    let replicas = catalog.read(|tx| tx.replicas_of(id))?;
    if replicas.len() + plan.awaited.len() < sink.layout.copies.into() {
        return Err(sink.not_stored());
    }

    let job = sink.placer.job;
    job.begin(Stage::Certify, 0);
    let replicas = Vec::from_iter(replicas.iter().map(|(located, _)| located.replica.id));
    workshop.challenger.audit_patiently(job, &replicas)?;

    catalog.write(|tx| take_over(tx, id, plan))
}

fn take_over(tx: &mut Tx, id: Id, plan: &Plan) -> Result<Volume> {
    let dropped = || Error::new(Fault::Conflict, "the new volume was dropped meanwhile");
    let volume = tx.volume(id)?.ok_or_else(dropped)?;
    let replicas = tx.replicas_of(id)?;
    if tx.is_marked(id)? || replicas.len() + plan.awaited.len() < volume.copies.into() {
        return Err(dropped());
    }

    for (located, evidence) in replicas {
        if evidence.state_on(&located.node, tx.clock()) != State::Healthy || evidence.damaged {
            let message = format!(
                "the new replica on {:?} was not certified",
                located.node.name
            );
            let fault = if evidence.damaged {
                FleetFault::Damage
            } else {
                FleetFault::InDoubt
            };
            return Err(Error::new(fault, message).hint("see `holdfast events`"));
        }
    }

    tx.finish_volume(id)?;
    for source in plan.sources.iter().chain(&plan.discards) {
        for entry in tx.lineage(source.origin())? {
            if !entry.unfinished && !entry.is_ours_to_free() {
                tx.mark(entry.volume.id, Authority::Conditional)?;
            }
        }
    }

    tx.resolve_late_versions(&volume.archive)?;
    Ok(volume)
}

fn tidy_up(
    workshop: &Workshop,
    sink: &NodeSink,
    plan: &Plan,
    outcome: &Result<Volume>,
    keep: Duration,
) -> Result<()> {
    let catalog = &workshop.transfers.catalog;
    let unfinished = catalog.read(|tx| {
        let mut all = [&sink.leftovers.inherited[..], &sink.begun].concat();
        let holdings = tx.holdings(&plan.sources[0].archive)?;
        all.retain(|id| {
            holdings
                .volumes
                .get(id)
                .is_none_or(|entry| entry.unfinished)
        });
        Ok(all)
    })?;

    if Ending::of(outcome, keep) == Ending::Interrupted {
        return catalog.write(|tx| {
            unfinished
                .iter()
                .try_for_each(|&id| tx.release_resumable(id))
        });
    }
    if unfinished.is_empty() {
        return Ok(());
    }

    // Another home may have come to use one, so the nodes are asked before it goes.
    catalog.write(|tx| unfinished.iter().try_for_each(|&id| tx.abandon(id)))?;
    let gate = workshop.gatekeeper.open()?.sparing_the_unreachable()?;
    gate.free_abandoned()
}
