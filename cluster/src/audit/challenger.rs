//! Visits to replicas, and whole rounds of them at full speed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use catalog::{Batcher, Tx};
use common::{Awaited, Job, Result, Shutdown, Stake};
use decide::evidence::{Evidence, Hindrance};
use decide::policy::{Now, Policy, Rules};
use decide::{Located, Replica};
use futures_util::stream;
use futures_util::stream::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use wire::{Id, PeerId, Reason};

use super::ask::ask;
use super::draw::{Pace, draw};
use super::record::{Recorded, record};
use super::turns::Turns;
use crate::fleet::Fleet;
use crate::keys::Keys;
use crate::survey::{Manner, NODES_AT_ONCE, Surveyor};

/// Replicas of one node that are audited at once.
const REPLICAS_AT_ONCE: usize = 8;
/// Visits to one node that may be under way, so that they share the transactions of a distant catalog.
const VISITS_ON_A_SHARED_CATALOG: usize = 64;
/// Visits in a row without an answer, from a node that has answered, before a round is left open.
const SILENT_VISITS: u32 = 4;

#[derive(Clone)]
pub(crate) struct Challenger {
    catalog: Batcher,
    keys: Arc<Keys>,
    fleet: Arc<Fleet>,
    shutdown: Arc<Shutdown>,
    policy: Policy,
    surveyor: Surveyor,
    turns: Arc<Turns>,
    /// Each node has [`REPLICAS_AT_ONCE`] permits.
    asking: Arc<Mutex<HashMap<PeerId, Arc<Semaphore>>>>,
}

/// A replica, and the node that it is on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ReplicaAt {
    pub(crate) node: PeerId,
    pub(crate) replica: Id,
}

impl From<&Replica> for ReplicaAt {
    fn from(replica: &Replica) -> ReplicaAt {
        ReplicaAt {
            node: replica.node,
            replica: replica.id,
        }
    }
}

/// How a visit left a replica.
pub(crate) struct Visit {
    pub(crate) evidence: Evidence,
    pub(crate) now: Now,
    pub(crate) rules: Rules,
    /// Rounds that had ended before it.
    rounds_before: u64,
    /// Whether the node answered anything.
    answered: bool,
}

impl Challenger {
    /// It speaks to the nodes and the catalog that `surveyor` does.
    pub(crate) fn new(surveyor: &Surveyor, policy: Policy) -> Challenger {
        let Surveyor {
            catalog,
            keys,
            fleet,
            shutdown,
            ..
        } = surveyor.clone();
        Challenger {
            catalog,
            keys,
            fleet,
            shutdown,
            policy,
            surveyor: surveyor.clone(),
            turns: Arc::default(),
            asking: Arc::default(),
        }
    }

    /// To one node, if `usual` will not do.
    pub(crate) fn visits_at_once(&self, usual: usize) -> usize {
        if self.catalog.is_shared() {
            VISITS_ON_A_SHARED_CATALOG
        } else {
            usual
        }
    }

    fn semaphore_of(&self, node: PeerId) -> Arc<Semaphore> {
        let new = || Arc::new(Semaphore::new(REPLICAS_AT_ONCE));
        self.asking.lock().entry(node).or_insert_with(new).clone()
    }

    /// Draws, stores, sends, checks, and stores again. `None` if the replica is no longer in the catalog.
    pub(crate) async fn visit(&self, id: Id, pace: Pace) -> Result<Option<Visit>> {
        let _turn = self.turns.wait_for(id).await;
        self.shutdown.check()?;

        let policy = self.policy;
        let drawn = self
            .catalog
            .write_about(id, move |tx| draw(tx, &policy, id, pace))
            .await?;
        let Some(drawn) = drawn else { return Ok(None) };
        let node = &drawn.located.node;
        let heard = {
            let semaphore = self.semaphore_of(node.id);
            let _permit = semaphore.acquire().await;
            ask(&self.keys, &self.fleet.remote(node), &drawn).await
        };

        // Another home may have freed it, and the node's records would say so.
        if heard.missing && !drawn.evidence.damaged && !self.keys.are_a_guests() {
            self.surveyor.compare(node, Manner::Listen).await?;
        }
        // Connections that we closed ourselves say nothing about the node.
        self.shutdown.check()?;

        let rules = drawn.rules;
        let rounds_before = drawn.evidence.rounds;
        let answered = heard.latency.is_some();
        let recorded = self
            .catalog
            .write_about(id, move |tx| record(tx, id, &rules, &heard))
            .await?;
        Ok(recorded.map(|Recorded { evidence, now }| Visit {
            evidence,
            now,
            rules,
            rounds_before,
            answered,
        }))
    }

    /// One round for each replica, with a wait for those whose nodes cannot serve just now. While some
    /// other node does, that wait is short.
    pub(crate) fn audit_patiently(&self, job: Job, replicas: &[Id]) -> Result<()> {
        let mut open = self.look_up(replicas.to_vec())?;
        let mut stake = Stake::TheJob;

        loop {
            self.audit_all(
                open.iter()
                    .map(|(located, _)| ReplicaAt::from(&located.replica)),
            )?;
            open = self.look_up(open.iter().map(|(located, _)| located.replica.id).collect())?;

            let mut awaited = Vec::new();
            open.retain(|(located, evidence)| {
                let outage = outage_of(located, evidence);
                let is_open = outage.is_some();
                awaited.extend(outage);
                is_open
            });

            if open.is_empty() || !job.is_patient() {
                return Ok(());
            }

            let nodes = self.fleet.wait(self.catalog.read(|tx| tx.nodes()))?;
            if self.fleet.any_answers(&nodes) {
                stake = Stake::ACopy;
            }
            if !job.wait_for(&awaited, stake)? {
                return Ok(());
            }
        }
    }

    fn look_up(&self, replicas: Vec<Id>) -> Result<Vec<(Located, Evidence)>> {
        let look_up = move |tx: &mut Tx| {
            replicas
                .iter()
                .filter_map(|&id| tx.locate(id).transpose())
                .collect()
        };
        self.fleet.wait(self.catalog.read(look_up))
    }

    /// One round for each replica.
    pub(crate) fn audit_all(&self, replicas: impl IntoIterator<Item = ReplicaAt>) -> Result<()> {
        self.audit_and_count(replicas, &|| {})?;
        Ok(())
    }

    /// The same, calling `done` after each. Gives the replicas that ran out of answers.
    pub(crate) fn audit_and_count(
        &self,
        replicas: impl IntoIterator<Item = ReplicaAt>,
        done: &(dyn Fn() + Sync),
    ) -> Result<Vec<Id>> {
        let mut by_node: HashMap<PeerId, Vec<Id>> = HashMap::new();
        for ReplicaAt { node, replica } in replicas {
            by_node.entry(node).or_default().push(replica);
        }

        let audits =
            stream::iter(by_node.into_values()).map(|replicas| self.audit_node(replicas, done));
        self.fleet
            .wait(audits.buffer_unordered(NODES_AT_ONCE).try_concat())
    }

    async fn audit_node(&self, replicas: Vec<Id>, done: &(dyn Fn() + Sync)) -> Result<Vec<Id>> {
        let is_away = AtomicBool::new(false);
        let audit = async |id: Id| -> Result<Option<Id>> {
            // The node's own state then stands for the rest of its replicas.
            let hindrance = if is_away.load(Relaxed) {
                None
            } else {
                self.round(id).await?
            };
            is_away.fetch_or(hindrance == Some(Hindrance::Unreachable), Relaxed);

            done();
            Ok((hindrance == Some(Hindrance::NoAnswers)).then_some(id))
        };

        let audits = stream::iter(replicas)
            .map(audit)
            .buffer_unordered(self.visits_at_once(REPLICAS_AT_ONCE));
        let out_of_answers: Vec<Option<Id>> = audits.try_collect().await?;
        Ok(out_of_answers.into_iter().flatten().collect())
    }

    /// Runs one round of fresh challenges to its verdict, or gives what stands in its way.
    async fn round(&self, id: Id) -> Result<Option<Hindrance>> {
        let mut pace = Pace::Afresh;
        let mut rounds_before = None;
        let mut patience = 1;

        while let Some(visit) = self.visit(id, pace).await? {
            let has_ended =
                visit.evidence.rounds > *rounds_before.get_or_insert(visit.rounds_before);
            let hindrance = visit.evidence.hindrance;
            let is_blocked = hindrance.is_some_and(|hindrance| hindrance != Hindrance::Late);

            patience = if visit.answered {
                SILENT_VISITS
            } else {
                patience - 1
            };
            if has_ended || is_blocked || patience == 0 {
                return Ok(hindrance);
            }
            pace = Pace::Hurried;
        }
        Ok(None)
    }
}

/// The trouble that has kept a replica's round from its end, if that may pass.
fn outage_of(located: &Located, evidence: &Evidence) -> Option<Awaited> {
    let error = match evidence.hindrance {
        Some(Hindrance::Unavailable) => wire::Error::Denied(Reason::Unavailable.into()),
        Some(Hindrance::Late) => wire::Error::Late,
        _ if !located.node.reachable() => {
            wire::Error::Unreachable("it did not answer an audit".into())
        }
        _ => return None,
    };
    Some(Awaited {
        node: located.node.name.clone(),
        error,
    })
}
