//! Frees what this catalog has dropped, as far as the gate allows.

use std::collections::{BTreeSet, HashMap, HashSet};

use catalog::Tx;
use common::{Error, Result, Version};
use decide::gate::{
    Candidate, Doubt, Freshness, Ground, Hearing, ReplicaPermit, Ruling, candidates,
};
use decide::holdings::{Authority, Holdings, Role};
use decide::{Node, Volume, retention};
use futures_util::stream;
use futures_util::stream::StreamExt;
use snapshot::Time;
use wire::{Id, PeerId, Reason};

use super::passage::{Gate, Gatekeeper};
use crate::survey::NODES_AT_ONCE;

/// What to look at.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    archive: &'a str,
    /// Only the volumes that hold the bytes which versions name so.
    origin: Option<Id>,
}

impl<'a> Scope<'a> {
    pub(crate) fn archive(archive: &'a str) -> Scope<'a> {
        Scope {
            archive,
            origin: None,
        }
    }

    pub(crate) fn volume(volume: &'a Volume) -> Scope<'a> {
        Scope {
            archive: &volume.archive,
            origin: Some(volume.origin()),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Freed {
    pub(crate) bytes: u64,
    /// Why more is not freed yet, in words.
    pub(crate) pending: BTreeSet<String>,
    /// The nodes on which what was deleted still takes room.
    pub(crate) versioned: BTreeSet<String>,
}

/// What one node did with its permits.
#[derive(Default)]
struct Deleted {
    replicas: Vec<Id>,
    bytes: u64,
    failure: Option<Error>,
    /// The name of the node, if its bucket keeps what is deleted.
    versioned: Option<String>,
}

/// The candidates within `scope`, but for those that lie only where nothing can be deleted now.
fn worth_trying<'a>(
    holdings: &'a Holdings,
    rescued: &[Id],
    scope: Scope,
    can_delete: impl Fn(PeerId) -> bool,
) -> Vec<Candidate<'a>> {
    let mut all = candidates(holdings, rescued);
    all.retain(|candidate| {
        let origin = candidate.volume.volume.origin();
        let can_go = candidate
            .replicas
            .iter()
            .any(|entry| can_delete(entry.replica.node));
        scope.origin.is_none_or(|wanted| wanted == origin) && (candidate.rescue || can_go)
    });
    all
}

/// Marks the volumes that only this catalog's own removals still name. They may have been found
/// since, or have been needed by a version that is gone now.
fn release_unneeded(tx: &mut Tx, archive: &str) -> Result<()> {
    let holdings = tx.holdings(archive)?;
    for entry in holdings
        .in_role(Role::Hidden)
        .filter(|entry| !entry.is_ours_to_free())
    {
        let weakest = holdings
            .removed_with(&entry.volume)
            .map(|(_, mark)| mark.authority)
            .min();
        if let Some(authority) = weakest.filter(|&weakest| weakest > Authority::Hearsay) {
            tx.mark(entry.volume.id, authority)?;
        }
    }
    Ok(())
}

impl Gate<'_> {
    pub(crate) fn free(&self, scope: Scope) -> Result<Freed> {
        let catalog = &self.parts.catalog;
        let rescued = self.parts.rescue.list();
        if scope.origin.is_none() {
            catalog.write(|tx| release_unneeded(tx, scope.archive))?;
        }

        let holdings = catalog.read(|tx| tx.holdings(scope.archive))?;
        self.ask_about(
            &holdings,
            &worth_trying(&holdings, &rescued, scope, |_| true),
        )?;

        // A node that cannot delete is not worth the audits.
        let (holdings, nodes) =
            catalog.read(|tx| Ok((tx.holdings(scope.archive)?, tx.nodes()?)))?;
        let can_delete = |id: PeerId| {
            nodes
                .iter()
                .any(|node| node.id == id && self.can_delete(node))
        };
        let candidates = worth_trying(&holdings, &rescued, scope, can_delete);
        self.gather_evidence(&holdings, &nodes, &candidates)?;

        let ruling = catalog.read(|tx| {
            let holdings = tx.holdings(scope.archive)?;
            let freshness = self.freshness(tx)?;
            let hearing = Hearing {
                holdings: &holdings,
                nodes: &tx.nodes()?,
                freshness: &freshness,
            };
            hearing.rule(&worth_trying(&holdings, &rescued, scope, can_delete))
        })?;
        let mut freed = self.carry_out(ruling, &nodes, scope)?;

        let stuck = worth_trying(&holdings, &rescued, scope, |id| self.is_absent(id));
        let replicas = stuck.iter().flat_map(|candidate| &candidate.replicas);
        let holders = HashSet::<PeerId>::from_iter(replicas.map(|entry| entry.replica.node));
        let absent = nodes.iter().filter(|node| {
            holders.contains(&node.id) && self.is_absent(node.id) && !node.is_excused(Time::now())
        });
        freed.pending.extend(absent.map(|node| self.blame(node)));
        Ok(freed)
    }

    fn can_delete(&self, node: &Node) -> bool {
        self.has_listed(node.id) && !node.contact.append_only
    }

    /// Tells and lists every node that could know better. For a volume that no version is thought to
    /// need, that is all of them.
    fn ask_about(&self, holdings: &Holdings, candidates: &[Candidate]) -> Result<()> {
        let needs_all = |candidate: &Candidate| match candidate.ground {
            Ground::Unneeded { mark, .. } => mark.authority < Authority::Forced,
            Ground::Merged { .. } => true,
            _ => false,
        };
        let all = candidates.iter().any(needs_all);

        let origins =
            HashSet::<Id>::from_iter(candidates.iter().map(|one| one.volume.volume.origin()));
        let related = holdings
            .volumes
            .values()
            .filter(|one| origins.contains(&one.volume.origin()));
        let replicas = related.flat_map(|entry| &entry.replicas);
        let holders = HashSet::<PeerId>::from_iter(replicas.map(|entry| entry.replica.node));
        self.exchange(|node| all || holders.contains(&node.id))
    }

    /// Audits what would stay if the candidates went.
    fn gather_evidence(
        &self,
        holdings: &Holdings,
        nodes: &[Node],
        candidates: &[Candidate],
    ) -> Result<()> {
        let freshness = self.parts.catalog.read(|tx| self.freshness(tx))?;
        let hearing = Hearing {
            holdings,
            nodes,
            freshness: &freshness,
        };
        let mut staying = Vec::new();
        let mut removed: HashMap<Id, &Version> = HashMap::new();

        for candidate in candidates {
            match &candidate.ground {
                Ground::Superseded(successor) => staying.push(*successor),
                Ground::Spare => staying.push(candidate.volume),
                Ground::Unneeded { mark, conditional }
                    if mark.authority < Authority::Forced
                        && hearing.unseen_needs(candidate.volume, *mark).is_empty() =>
                {
                    removed.extend(conditional.iter().map(|&version| (version.id, version)));
                }
                Ground::Merged {
                    mark,
                    successors,
                    conditional,
                } if hearing.unseen_needs(candidate.volume, *mark).is_empty() => {
                    staying.extend(successors);
                    removed.extend(conditional.iter().map(|&version| (version.id, version)));
                }
                Ground::Unneeded { .. } | Ground::Merged { .. } | Ground::Withdrawn => {}
            }
        }

        self.prove(staying)?;
        let kept = holdings.kept();
        for version in removed.into_values() {
            retention::cover(version, &kept, &|other| {
                self.attests(other, Freshness::restores)
            })?;
        }
        Ok(())
    }

    fn carry_out(&self, ruling: Ruling, nodes: &[Node], scope: Scope) -> Result<Freed> {
        let Gatekeeper {
            catalog,
            fleet,
            rescue,
            ..
        } = self.parts;
        let pending = ruling
            .doubts
            .iter()
            .map(|doubt| self.explain(doubt, nodes))
            .collect();
        let mut freed = Freed {
            pending,
            ..Freed::default()
        };

        let mut by_node: HashMap<PeerId, Vec<ReplicaPermit>> = HashMap::new();
        for permit in ruling.replicas {
            by_node.entry(permit.node()).or_default().push(permit);
        }

        let able = nodes.iter().filter(|node| self.can_delete(node));
        let work = able.filter_map(|node| Some(self.delete_from(node, by_node.remove(&node.id)?)));
        let outcomes: Vec<Deleted> =
            fleet.wait(stream::iter(work).buffer_unordered(NODES_AT_ONCE).collect());
        for permit in ruling.rescues {
            rescue.remove(permit);
        }

        let mut gone = Vec::new();
        for deleted in outcomes {
            gone.extend(deleted.replicas);
            freed.bytes += deleted.bytes;
            freed.versioned.extend(deleted.versioned);
            freed
                .pending
                .extend(deleted.failure.map(|error| error.message));
        }

        let rescued = rescue.list();
        catalog.write(|tx| tx.prune(scope.archive, &gone, &rescued))?;

        // A node that was too full for the record has room for it now.
        let was_full = |node: &Node| {
            self.trouble_with(node.id).and_then(|error| error.reason()) == Some(Reason::Full)
        };
        if !gone.is_empty() {
            self.exchange(was_full)?;
        }
        Ok(freed)
    }

    async fn delete_from(&self, node: &Node, permits: Vec<ReplicaPermit>) -> Deleted {
        let remote = self.parts.fleet.remote(node);
        let mut deleted = Deleted::default();
        for permit in permits {
            if let Err(error) = remote.delete(&permit).await {
                deleted.failure = Some(Error::node(&node.name, &error));
                break;
            }
            deleted.replicas.push(permit.replica());
            deleted.bytes += permit.bytes();
        }

        if !deleted.replicas.is_empty()
            && remote
                .traits()
                .await
                .is_ok_and(|traits| traits.keeps_deleted)
        {
            deleted.bytes = 0;
            deleted.versioned = Some(node.name.clone());
        }
        deleted
    }

    /// What is the matter with a node that could not be asked.
    pub(crate) fn blame(&self, node: &Node) -> String {
        match self.trouble_with(node.id) {
            Some(error) => Error::node(&node.name, &error).message,
            None => format!("node {:?} has not been listed", node.name),
        }
    }

    fn explain(&self, doubt: &Doubt, nodes: &[Node]) -> String {
        match doubt {
            Doubt::Unlisted(name) => {
                let node = nodes.iter().find(|node| node.name == *name);
                let matter = node.map(|node| self.blame(node)).unwrap_or_default();
                format!(
                    "a version that needs this data may lie on a node that was not asked: {matter}"
                )
            }
            Doubt::Unseen(created) => format!(
                "a version that was stored at {created} needs this data, and its own record is on \
                 no node that has answered"
            ),
            Doubt::Behind(name) => format!(
                "node {name:?} keeps its old volumes until `holdfast repair` has given it the new ones"
            ),
            Doubt::Unproven => "what is to stay could not be proven to restore just now".into(),
        }
    }
}
