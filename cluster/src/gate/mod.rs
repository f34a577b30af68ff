//! The one gate that every deletion passes.
//!
//! Whoever wants something gone only marks it in the catalog. The gate then writes the marks to the
//! nodes, lists the nodes, audits what is to stay, and asks `decide::gate` for permits. In doubt it
//! keeps the data; the marks stay, so a later call frees it.

mod free;
mod leftovers;
mod nodes;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use catalog::Tx;
use common::{Result, Version};
use decide::Node;
use decide::gate::Freshness;
use decide::holdings::VolumeEntry;
pub(crate) use free::Scope;
use parking_lot::Mutex;
use snapshot::Time;
use wire::{Id, PeerId};

use crate::audit::ReplicaAt;
use crate::owner::Owner;
use crate::survey::{Manner, Survey};

/// A round that began longer ago than this is no fresh evidence.
const FRESH: Duration = Duration::from_secs(600);

/// One passage through the gate. It asks no node and audits no replica twice without cause.
pub(crate) struct Gate<'a> {
    owner: &'a Arc<Owner>,
    /// No round that began before this counts.
    since: Time,
    visits: Mutex<HashMap<PeerId, Visit>>,
    audited: Mutex<HashSet<Id>>,
}

/// The last exchange with a node.
struct Visit {
    /// That of the newest mark at the time.
    serial: i64,
    survey: Survey,
}

impl<'a> Gate<'a> {
    /// Only rounds from now on count.
    pub(crate) fn open(owner: &'a Arc<Owner>) -> Result<Gate<'a>> {
        let now = owner.catalog.read(|tx| Ok(tx.clock()))?;
        Gate::since(owner, now)
    }

    /// For work that has run rounds of its own since it `began`.
    pub(crate) fn since(owner: &'a Arc<Owner>, began: Time) -> Result<Gate<'a>> {
        let now = owner.catalog.read(|tx| Ok(tx.clock()))?;
        let since = began.max(now.minus(FRESH));
        Ok(Gate { owner, since, visits: Mutex::default(), audited: Mutex::default() })
    }

    /// Does not wait for the nodes that did not answer when they were last tried.
    pub(crate) fn sparing_the_unreachable(self) -> Result<Gate<'a>> {
        for node in self.owner.catalog.read(|tx| tx.nodes())? {
            if !node.reachable() {
                let trouble = Some(wire::Error::Unreachable("it did not answer lately".into()));
                let survey = Survey { trouble, ..Survey::default() };
                self.visits.lock().insert(node.id, Visit { serial: 0, survey });
            }
        }
        Ok(self)
    }

    /// Tells the nodes that are `wanted` of every mark, and then lists them.
    pub(crate) fn exchange(&self, wanted: impl Fn(&Node) -> bool) -> Result<()> {
        let (serial, mut nodes) =
            self.owner.catalog.read(|tx| Ok((tx.last_serial()?, tx.nodes()?)))?;
        let is_done = |visit: &Visit| {
            let is_told = visit.serial == serial && visit.survey.refusal.is_none();
            is_told || visit.survey.trouble.is_some()
        };
        nodes.retain(|node| wanted(node) && !self.visits.lock().get(&node.id).is_some_and(is_done));

        let surveys = self.owner.surveyor.survey_all(&nodes, Manner::Exchange)?;
        let visits = surveys.into_iter().map(|survey| Visit { serial, survey });
        self.visits.lock().extend(nodes.iter().map(|node| node.id).zip(visits));
        self.owner.shutdown.check()
    }

    /// Why a node could not be listed, or would not take the record.
    pub(crate) fn trouble_with(&self, node: PeerId) -> Option<wire::Error> {
        let visits = self.visits.lock();
        let survey = &visits.get(&node)?.survey;
        survey.trouble.clone().or(survey.refusal.clone())
    }

    pub(crate) fn has_listed(&self, node: PeerId) -> bool {
        self.visits.lock().get(&node).is_some_and(|visit| visit.survey.trouble.is_none())
    }

    fn is_absent(&self, node: PeerId) -> bool {
        self.visits.lock().get(&node).is_some_and(|visit| visit.survey.trouble.is_some())
    }

    /// The replicas that the nodes should have, and did not list.
    pub(crate) fn unlisted(&self) -> Vec<ReplicaAt> {
        let visits = self.visits.lock();
        let of_node = |(&node, visit): (&PeerId, &Visit)| {
            Vec::from_iter(visit.survey.unlisted.iter().map(|&replica| ReplicaAt { node, replica }))
        };
        visits.iter().flat_map(of_node).collect()
    }

    pub(crate) fn freshness(&self, tx: &Tx) -> Freshness {
        let vanished = self.unlisted().into_iter().map(|gone| gone.replica).collect();
        Freshness { span: self.since..=tx.clock(), vanished }
    }

    /// Runs a round for each replica of these volumes that has no fresh certificate.
    pub(crate) fn prove<'v>(
        &self,
        volumes: impl IntoIterator<Item = &'v VolumeEntry>,
    ) -> Result<()> {
        let freshness = self.owner.catalog.read(|tx| Ok(self.freshness(tx)))?;
        let mut due = Vec::new();
        for entry in volumes.into_iter().flat_map(VolumeEntry::counting) {
            let replica = &entry.replica;
            let is_pointless = entry.evidence.is_failed() || self.is_absent(replica.node);
            if !is_pointless && !freshness.proves(entry) && self.audited.lock().insert(replica.id) {
                due.push(ReplicaAt::from(replica));
            }
        }
        self.owner.challenger.audit_all(due)?;
        Ok(())
    }

    /// Audits the volumes of a version, and tells whether each of them `meets` a standard.
    pub(crate) fn attests(
        &self,
        version: &Version,
        meets: fn(&Freshness, &VolumeEntry) -> bool,
    ) -> Result<bool> {
        let catalog = &self.owner.catalog;
        let serving = |tx: &mut Tx| -> Result<Option<Vec<VolumeEntry>>> {
            let first = |&origin: &Id| Ok(tx.lineage(origin)?.into_iter().next());
            version.volumes.iter().map(first).collect()
        };
        let Some(volumes) = catalog.read(serving)? else { return Ok(false) };
        self.prove(&volumes)?;

        catalog.read(|tx| {
            let freshness = self.freshness(tx);
            let is_met = |all: Vec<VolumeEntry>| all.iter().all(|entry| meets(&freshness, entry));
            Ok(serving(tx)?.is_some_and(is_met) && !tx.is_marked(version.id)?)
        })
    }
}
