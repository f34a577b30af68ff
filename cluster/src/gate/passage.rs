//! Gathers the evidence for one passage through the gate: lists nodes, and audits replicas.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use catalog::{Catalog, Tx};
use common::{Result, Version};
use decide::Node;
use decide::gate::Freshness;
use decide::gate::Hearing;
use decide::holdings::VolumeEntry;
use parking_lot::Mutex;
use snapshot::Time;
use wire::{Id, PeerId};

use crate::audit::{Challenger, ReplicaAt};
use crate::fleet::Fleet;
use crate::home::RescueFolder;
use crate::survey::{Manner, Survey, Surveyor};

/// A round that began longer ago than this is no fresh evidence.
const FRESH: Duration = Duration::from_secs(600);

/// What the gate works with.
#[derive(Clone)]
pub(crate) struct Gatekeeper {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) rescue: RescueFolder,
    pub(crate) surveyor: Surveyor,
    pub(crate) challenger: Challenger,
}

/// One passage through the gate. It asks no node and audits no replica twice without cause.
pub(crate) struct Gate<'a> {
    pub(super) parts: &'a Gatekeeper,
    /// No round that began before this counts.
    since: Time,
    exchanges: Mutex<HashMap<PeerId, Exchange>>,
    audited: Mutex<HashSet<Id>>,
}

/// The last exchange with a node.
struct Exchange {
    /// That of the newest mark at the time.
    serial: i64,
    survey: Survey,
}

impl Gatekeeper {
    /// Only rounds from now on count.
    pub(crate) fn open(&self) -> Result<Gate<'_>> {
        let now = self.catalog.read(|tx| Ok(tx.clock()))?;
        self.open_since(now)
    }

    /// For work that has run rounds of its own since it `began`.
    pub(crate) fn open_since(&self, began: Time) -> Result<Gate<'_>> {
        let now = self.catalog.read(|tx| Ok(tx.clock()))?;
        let since = began.max(now.minus(FRESH));
        Ok(Gate {
            parts: self,
            since,
            exchanges: Mutex::default(),
            audited: Mutex::default(),
        })
    }
}

impl<'a> Gate<'a> {
    /// Does not wait for the nodes that did not answer when they were last tried.
    pub(crate) fn sparing_the_unreachable(self) -> Result<Gate<'a>> {
        for node in self.parts.catalog.read(|tx| tx.nodes())? {
            if !node.reachable() {
                let trouble = Some(wire::Error::Unreachable("it did not answer lately".into()));
                let survey = Survey {
                    trouble,
                    ..Survey::default()
                };
                self.exchanges
                    .lock()
                    .insert(node.id, Exchange { serial: 0, survey });
            }
        }
        Ok(self)
    }

    /// Tells the nodes that are `wanted` of every mark, and then lists them.
    pub(crate) fn exchange(&self, wanted: impl Fn(&Node) -> bool) -> Result<()> {
        let mut nodes = Vec::new();
        let serial = self.parts.catalog.read(|tx| {
            nodes = tx.nodes()?;
            tx.last_serial()
        })?;

        let is_done = |exchange: &Exchange| {
            let is_told = exchange.serial == serial && exchange.survey.refusal.is_none();
            is_told || exchange.survey.trouble.is_some()
        };
        nodes.retain(|node| {
            wanted(node) && !self.exchanges.lock().get(&node.id).is_some_and(is_done)
        });

        let surveys = self.parts.surveyor.survey_all(&nodes, Manner::Exchange)?;
        let exchanges = surveys
            .into_iter()
            .map(|survey| Exchange { serial, survey });
        self.exchanges
            .lock()
            .extend(nodes.iter().map(|node| node.id).zip(exchanges));
        self.parts.surveyor.shutdown.check()
    }

    /// Why a node could not be listed, or would not take the record.
    pub(crate) fn trouble_with(&self, node: PeerId) -> Option<wire::Error> {
        let exchanges = self.exchanges.lock();
        let survey = &exchanges.get(&node)?.survey;
        survey.trouble.clone().or(survey.refusal.clone())
    }

    pub(crate) fn has_listed(&self, node: PeerId) -> bool {
        self.exchanges
            .lock()
            .get(&node)
            .is_some_and(|exchange| exchange.survey.trouble.is_none())
    }

    pub(super) fn is_absent(&self, node: PeerId) -> bool {
        self.exchanges
            .lock()
            .get(&node)
            .is_some_and(|exchange| exchange.survey.trouble.is_some())
    }

    /// The replicas that the nodes should have, and did not list.
    pub(crate) fn unlisted(&self) -> Vec<ReplicaAt> {
        let exchanges = self.exchanges.lock();
        let of_node = |(&node, exchange): (&PeerId, &Exchange)| {
            Vec::from_iter(
                exchange
                    .survey
                    .unlisted
                    .iter()
                    .map(|&replica| ReplicaAt { node, replica }),
            )
        };
        exchanges.iter().flat_map(of_node).collect()
    }

    pub(crate) fn freshness(&self, tx: &mut Tx) -> Result<Freshness> {
        let vanished = self
            .unlisted()
            .into_iter()
            .map(|gone| gone.replica)
            .collect();
        let now = tx.clock();
        let excused = tx
            .nodes()?
            .into_iter()
            .filter(|node| node.is_excused(now))
            .map(|node| node.id)
            .collect();
        Ok(Freshness {
            span: self.since..=now,
            vanished,
            excused,
        })
    }

    /// Asks for a judgement on one archive, by the evidence so far.
    pub(crate) fn hear<T>(&self, archive: &str, judge: impl Fn(&Hearing) -> T) -> Result<T> {
        self.parts.catalog.read(|tx| {
            let holdings = tx.holdings(archive)?;
            let freshness = self.freshness(tx)?;
            Ok(judge(&Hearing {
                holdings: &holdings,
                nodes: &tx.nodes()?,
                freshness: &freshness,
            }))
        })
    }

    /// Runs a round for each replica of these volumes that has no fresh certificate.
    pub(crate) fn prove<'v>(
        &self,
        volumes: impl IntoIterator<Item = &'v VolumeEntry>,
    ) -> Result<()> {
        let freshness = self.parts.catalog.read(|tx| self.freshness(tx))?;

        let mut due = Vec::new();
        for entry in volumes.into_iter().flat_map(VolumeEntry::counting) {
            let replica = &entry.replica;
            let is_pointless = entry.evidence.is_failed() || self.is_absent(replica.node);
            if !is_pointless && !freshness.proves(entry) && self.audited.lock().insert(replica.id) {
                due.push(ReplicaAt::from(replica));
            }
        }
        self.parts.challenger.audit_all(due)
    }

    /// Audits the volumes of a version, and tells whether each of them `meets` a standard.
    pub(crate) fn attests(
        &self,
        version: &Version,
        meets: fn(&Freshness, &VolumeEntry) -> bool,
    ) -> Result<bool> {
        let catalog = &self.parts.catalog;
        let serving = |tx: &mut Tx| -> Result<Option<Vec<VolumeEntry>>> {
            let holdings = tx.holdings(&version.archive)?;
            let holders = holdings.all_holders(version);
            Ok(holders.map(|all| all.into_iter().cloned().collect()))
        };
        let Some(volumes) = catalog.read(serving)? else {
            return Ok(false);
        };
        self.prove(&volumes)?;

        catalog.read(|tx| {
            let freshness = self.freshness(tx)?;
            let is_met = |all: Vec<VolumeEntry>| all.iter().all(|entry| meets(&freshness, entry));
            Ok(serving(tx)?.is_some_and(is_met) && !tx.is_marked(version.id)?)
        })
    }
}
