//! Compares a node's own list of replicas with the catalog.
//!
//! Only what this catalog itself deleted is ever removed. A finished replica that it does not
//! know is imported, or reported if its manifest cannot be read.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::{self, StreamExt};
use snapshot::Level;
use wire::{Id, PeerId, Reason, limits};

use crate::catalog::{Entry, Tx};
use crate::error::{Error, Result};
use crate::manifest::Manifest;
use crate::model::{Located, Node, Replica};
use crate::owner::Owner;
use crate::remote::Remote;

/// Nodes that are spoken to at once.
pub(crate) const NODES_AT_ONCE: usize = 64;
/// Unreadable replicas after which a node's list is followed no further.
const MOST_UNREADABLE: usize = 1000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// Why the node could not be surveyed, if it could not.
    pub(crate) trouble: Option<wire::Error>,
    pub(crate) imported: usize,
    pub(crate) unreadable: usize,
    /// Replicas that the node should have and did not list.
    pub(crate) unlisted: Vec<Id>,
}

/// Asks whether a node is there, and records the answer.
pub(crate) async fn greet(owner: &Arc<Owner>, node: &Node) -> Result<Option<wire::Error>> {
    let (remote, id) = (owner.fleet.remote(node), node.id);
    let (connected, started) = (remote.connect().await, Instant::now());
    let greeting = match connected {
        Ok(()) => remote.hello().await,
        Err(error) => Err(error),
    };
    let (latency, trouble) =
        (started.elapsed().as_secs_f64() * 1000.0, greeting.as_ref().err().cloned());
    owner.go_on()?;
    let record = move |_: &Owner, tx: &mut Tx| {
        tx.record_contact(id, greeting.as_ref().map(|_| Some(latency)))?;
        greeting.map_or(Ok(()), |free| tx.update_node(id, |node| node.contact.free_bytes = free))
    };
    owner.write_soon(record).await.map(|()| trouble)
}

pub(crate) async fn survey(owner: &Arc<Owner>, node: &Node) -> Result<Survey> {
    let mut survey = Survey { trouble: greet(owner, node).await?, ..Survey::default() };
    if survey.trouble.is_none() {
        survey.trouble = compare(owner, node, &mut survey).await?.err();
    }
    Ok(survey)
}

/// Surveys several nodes side by side.
pub(crate) fn survey_all(owner: &Arc<Owner>, nodes: &[Node]) -> Result<Vec<Survey>> {
    let surveys = stream::iter(nodes).map(|node| survey(owner, node)).buffered(NODES_AT_ONCE);
    owner.wait(surveys.collect::<Vec<_>>()).into_iter().collect()
}

async fn compare(
    owner: &Arc<Owner>,
    node: &Node,
    survey: &mut Survey,
) -> Result<std::result::Result<(), wire::Error>> {
    let (remote, id) = (owner.fleet.remote(node), node.id);
    // Read first, so that a replica placed in between is not taken for lost.
    let known = owner.apart(move |owner| owner.catalog.read(|tx| tx.replica_ids_on(id))).await?;
    let mut known: HashSet<Id> = known.into_iter().collect();
    let mut others = match remote.list().await {
        Ok(listed) => listed,
        Err(error) => return Ok(Err(error)),
    };
    others.retain(|replica| !known.remove(replica));
    survey.unlisted = known.into_iter().collect();
    let mut complete = true;
    for replica in others {
        let mut deleted =
            owner.apart(move |owner| owner.catalog.read(|tx| tx.is_deleted(replica))).await?;
        if !deleted {
            let (manifest, sealed) = match read_manifest(owner, &remote, replica).await {
                Ok(Some(found)) => found,
                Ok(None) if survey.unreadable < MOST_UNREADABLE => {
                    survey.unreadable += 1;
                    continue;
                }
                Ok(None) => break,
                Err(error) => return Ok(Err(error)),
            };
            let replica = Replica {
                id: replica,
                volume: manifest.volume.id,
                node: id,
                replaces: None,
                share: manifest.share,
            };
            let found = owner
                .apart(move |owner| {
                    owner.catalog.write(|tx| import(tx, &replica, &manifest, sealed))
                })
                .await?;
            survey.imported += usize::from(found == Found::Imported);
            (complete, deleted) = (complete && found != Found::InProgress, found == Found::Deleted);
        }
        // A node that cannot delete now is asked again at the next survey.
        if deleted
            && let Err(error @ (wire::Error::Unreachable(_) | wire::Error::Late)) =
                remote.delete(replica).await
        {
            return Ok(Err(error));
        }
    }
    let (node, Survey { imported, unreadable, .. }) = (node.clone(), survey.clone());
    if imported > 0 || node.unsurveyed && complete || node.unreadable != unreadable {
        owner
            .apart(move |owner| {
                owner.catalog.write(|tx| conclude(tx, id, imported, unreadable, complete))
            })
            .await?;
    }
    Ok(Ok(()))
}

fn conclude(
    tx: &mut Tx,
    id: PeerId,
    imported: usize,
    unreadable: usize,
    complete: bool,
) -> Result<()> {
    let Some(mut node) = tx.node(id)? else { return Ok(()) };
    if imported > 0 {
        let message =
            format!("found {imported} replicas on {:?} that the catalog did not know", node.name);
        tx.log(Entry::new(Level::Info, "imported", message).node(&node.name))?;
    }
    if unreadable > node.unreadable {
        let message = format!(
            "{unreadable} replicas on {:?} have no readable manifest; they are left as they are",
            node.name
        );
        tx.log(Entry::new(Level::Warning, "unreadable", message).node(&node.name))?;
    }
    (node.unreadable, node.unsurveyed) = (unreadable, node.unsurveyed && !complete);
    tx.save_node(&node).and_then(|()| tx.touch())
}

/// The first copy of a replica's manifest that opens.
async fn read_manifest(
    owner: &Owner,
    remote: &Remote,
    replica: Id,
) -> std::result::Result<Option<(Manifest, Vec<u8>)>, wire::Error> {
    for copy in 0..limits::MANIFEST_COPIES {
        match remote.manifest(replica, copy).await {
            Ok(sealed) => {
                if let Some(manifest) = Manifest::open(&owner.keys.manifest(replica), &sealed) {
                    return Ok(Some((manifest, sealed)));
                }
            }
            Err(error) if error.reason() == Some(Reason::Missing) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

#[derive(Clone, Copy, PartialEq)]
enum Found {
    Imported,
    Known,
    Deleted,
    /// A living process is about to enter it.
    InProgress,
}

fn import(tx: &mut Tx, replica: &Replica, manifest: &Manifest, sealed: Vec<u8>) -> Result<Found> {
    if tx.is_being_placed(replica.volume)? {
        return Ok(Found::InProgress);
    }
    // A store that was moved to another node is believed once the old one no longer serves it.
    if let Some((holder, evidence)) = tx.locate(replica.id)?
        && holder.node.id != replica.node
        && (!holder.node.reachable() || evidence.damaged)
    {
        tx.forget_replica(replica.id)?;
    }
    tx.add_volume(&manifest.volume)?;
    if !tx.add_replica(replica, sealed, &[])? {
        return Ok(if tx.is_deleted(replica.id)? { Found::Deleted } else { Found::Known });
    }
    tx.set_lost(replica.volume, false)?;
    manifest.version.as_ref().map(|version| tx.add_version(version)).transpose()?;
    if tx.find_node(&manifest.node)?.is_none() {
        tx.update_node(replica.node, |node| {
            if std::mem::take(&mut node.nameless) {
                (node.name, node.provider) = (manifest.node.clone(), manifest.provider.clone());
            }
        })?;
    }
    Ok(Found::Imported)
}

/// Deletes the volumes of puts that died. Their nodes are asked first, because such a put may
/// have got as far as storing its whole version, which is then kept.
pub(crate) fn sweep_abandoned(owner: &Arc<Owner>) -> Result<()> {
    let (before, mut nodes) = owner.catalog.read(|tx| Ok((tx.abandoned()?, tx.nodes()?)))?;
    nodes.retain(|node| before.iter().any(|(_, id)| *id == node.id));
    if before.is_empty() || survey_all(owner, &nodes)?.iter().any(|survey| survey.trouble.is_some())
    {
        return Ok(());
    }
    let replicas = owner.catalog.write(|tx| {
        let still = tx.abandoned()?.into_iter().filter(|entry| before.contains(entry));
        tx.delete_volumes(BTreeSet::from_iter(still.map(|(volume, _)| volume)))
    })?;
    delete_from_nodes(owner, &replicas);
    Ok(())
}

/// Removes from their nodes replicas that the catalog has deleted. Gives a reason for each node
/// that keeps some for now; a later survey sweeps those.
pub(crate) fn delete_from_nodes(owner: &Owner, replicas: &[Located]) -> Vec<String> {
    let mut by_node: HashMap<PeerId, Vec<&Located>> = HashMap::new();
    replicas.iter().for_each(|located| by_node.entry(located.node.id).or_default().push(located));
    let delete = async |replicas: Vec<&Located>| {
        for located in replicas {
            if let Err(error) = owner.fleet.remote(&located.node).delete(located.replica.id).await {
                return Some(Error::node(&located.node.name, &error).message);
            }
        }
        None
    };
    let outcomes = stream::iter(by_node.into_values()).map(delete).buffer_unordered(NODES_AT_ONCE);
    owner.wait(outcomes.collect::<Vec<_>>()).into_iter().flatten().collect()
}
