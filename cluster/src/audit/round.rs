//! Whole rounds, at full speed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use common::Result;
use decide::evidence::{Evidence, Hindrance};
use futures_util::stream;
use futures_util::stream::{StreamExt, TryStreamExt};
use wire::{Id, PeerId};

use super::visit::{Pace, visit};
use crate::owner::Owner;
use crate::survey::NODES_AT_ONCE;

/// Replicas of one node that are audited at once.
const REPLICAS_AT_ONCE: usize = 8;
/// Visits in a row without an answer, from a node that has answered, before a round is left open.
const SILENT_VISITS: u32 = 4;

/// Runs one round of fresh challenges to its verdict, or until something stands in its way.
/// `None` if the replica is gone from the catalog.
pub(crate) async fn round(owner: &Arc<Owner>, id: Id) -> Result<Option<Evidence>> {
    let (mut pace, mut rounds, mut patience) = (Pace::Afresh, None, 1);
    while let Some(visit) = visit(owner.clone(), id, pace).await? {
        let ended = visit.evidence.rounds > *rounds.get_or_insert(visit.rounds_before);
        patience = if visit.answered { SILENT_VISITS } else { patience - 1 };
        if ended
            || patience == 0
            || visit.evidence.hindrance.is_some_and(|hindrance| hindrance != Hindrance::Late)
        {
            return Ok(Some(visit.evidence));
        }
        pace = Pace::Hurried;
    }
    Ok(None)
}

/// One round for each replica, calling `done` after each. Gives those that ran out of answers.
pub(crate) async fn audit_all(
    owner: &Arc<Owner>,
    replicas: &[(PeerId, Id)],
    done: &(dyn Fn() + Sync),
) -> Result<Vec<Id>> {
    let mut by_node: HashMap<PeerId, Vec<Id>> = HashMap::new();
    replicas.iter().for_each(|&(node, id)| by_node.entry(node).or_default().push(id));
    let audit_node = async |replicas: Vec<Id>| {
        let away = AtomicBool::new(false);
        let audit = async |id: Id| {
            // The node's own state then stands for the rest of its replicas.
            let evidence = if away.load(Relaxed) { None } else { round(owner, id).await? };
            let hindrance = evidence.and_then(|evidence| evidence.hindrance);
            away.fetch_or(hindrance == Some(Hindrance::Unreachable), Relaxed);
            done();
            Ok((hindrance == Some(Hindrance::NoAnswers)).then_some(id))
        };
        stream::iter(replicas)
            .map(audit)
            .buffer_unordered(REPLICAS_AT_ONCE)
            .try_collect::<Vec<_>>()
            .await
    };
    let nodes = stream::iter(by_node.into_values()).map(audit_node).buffer_unordered(NODES_AT_ONCE);
    let dry: Result<Vec<Vec<Option<Id>>>> = nodes.try_collect().await;
    Ok(dry?.into_iter().flatten().flatten().collect())
}
