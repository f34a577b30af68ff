//! A snapshot with its indices. All work over every replica is done here, once and off the
//! thread that draws.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use snapshot::{Auditor, Node, Replica, Snapshot, State};

use crate::text::span;
use crate::verdict::{self, Verdict};

/// An auditor reports at least every 5 seconds.
const SILENCE: Duration = Duration::from_secs(30);

/// What one node holds of one archive.
#[derive(Default)]
pub struct Holding {
    pub worst: Option<State>,
    pub replicas: usize,
    pub shares: BTreeSet<u8>,
}

#[derive(Default)]
pub struct Model {
    pub snapshot: Snapshot,
    /// What the archives' states say, however old they are and whoever watches them.
    pub verdict: Verdict,
    by_node: HashMap<String, Vec<usize>>,
    by_archive: HashMap<String, Vec<usize>>,
    holdings: HashMap<String, HashMap<String, Holding>>,
    holders: HashMap<String, Vec<String>>,
}

/// A node that has not been surveyed may hold anything.
pub fn is_empty(node: &Node) -> bool {
    node.replicas == 0 && node.state == State::Unproven && node.surveyed
}

impl Model {
    pub fn new(snapshot: Snapshot) -> Model {
        let mut model = Model {
            verdict: verdict::of(&snapshot),
            ..Model::default()
        };

        let mut worst_first = Vec::from_iter(snapshot.replicas.iter().enumerate());
        worst_first.sort_by_key(|(_, replica)| Reverse(replica.state));
        for (index, replica) in worst_first {
            model.index_replica(index, replica);
        }

        Model { snapshot, ..model }
    }

    fn index_replica(&mut self, index: usize, replica: &Replica) {
        let Replica { node, archive, .. } = replica;
        self.by_node.entry(node.clone()).or_default().push(index);
        self.by_archive
            .entry(archive.clone())
            .or_default()
            .push(index);

        let holdings = self.holdings.entry(archive.clone()).or_default();
        let holding = holdings.entry(node.clone()).or_default();
        if holding.replicas == 0 {
            let holders = self.holders.entry(archive.clone()).or_default();
            holders.push(node.clone());
        }

        holding.worst = holding.worst.max(Some(replica.state));
        holding.replicas += 1;
        holding.shares.extend(replica.share);
    }

    /// Indices of replicas, worst first.
    pub fn on_node(&self, name: &str) -> &[usize] {
        self.by_node.get(name).map_or(&[], Vec::as_slice)
    }

    /// Indices of replicas, worst first.
    pub fn of_archive(&self, name: &str) -> &[usize] {
        self.by_archive.get(name).map_or(&[], Vec::as_slice)
    }

    /// The nodes that hold some of an archive, each with its worst state, worst first.
    pub fn holders(&self, archive: &str) -> impl Iterator<Item = (&String, State)> {
        let nodes = self.holders.get(archive).into_iter().flatten();
        nodes.filter_map(move |node| Some((node, self.holding(archive, node)?.worst?)))
    }

    pub fn holding(&self, archive: &str, node: &str) -> Option<&Holding> {
        self.holdings.get(archive)?.get(node)
    }

    /// For how long an auditor has not reported, if that is too long.
    pub fn silence(&self, auditor: &Auditor) -> Option<Duration> {
        let silence = self.snapshot.time.since(auditor.seen);
        (silence > SILENCE).then_some(silence)
    }

    /// Why some or all audits are not being done.
    pub fn neglect(&self) -> Option<String> {
        let auditors = &self.snapshot.auditors;
        if auditors.is_empty() {
            return Some("no auditor is running".into());
        }

        let (longest, name) = auditors
            .iter()
            .filter_map(|auditor| Some((self.silence(auditor)?, &auditor.name)))
            .max()?;
        Some(format!(
            "auditor {name} has been silent for {}",
            span(longest)
        ))
    }
}
