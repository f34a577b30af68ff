//! One look at a node's replicas and records.

use std::collections::{BTreeMap, HashSet};

use catalog::{Batcher, Catalog, Entry, Tx};
use common::Result;
use decide::Node;
use snapshot::{EventKind, Level};
use wire::{Id, PeerId};

use super::import::{Found, Importer};
use super::outcome::{Attempt, Survey};
use super::records;
use super::records::Shelves;
use crate::fleet::{Fleet, Shelf, Shelved};
use crate::home::RescueFolder;
use crate::keys::Keys;

/// Unreadable replicas after which a node's list is followed no further.
const MOST_UNREADABLE: usize = 1000;

pub(super) struct Listing {
    pub(super) shelves: Shelves,
    /// Replicas that the catalog has there, and the node has not.
    gone: Vec<Id>,
    /// Nothing in it was left to a process that is about to enter it.
    complete: bool,
}

impl Listing {
    /// Lists the node, and takes in what is new to the catalog.
    pub(super) async fn take(
        catalog: &Batcher,
        keys: &Keys,
        fleet: &Fleet,
        node: &Node,
        survey: &mut Survey,
    ) -> Attempt<Listing> {
        let remote = fleet.remote(node);
        let id = node.id;

        // The catalog is read first, so that a replica placed in between is not taken for lost.
        let known = catalog.read(move |tx| tx.replica_ids_on(id)).await?;
        let mut known = HashSet::<Id>::from_iter(known);
        let mut unknown = remote.list().await?;
        unknown.retain(|replica| !known.remove(replica));

        // The records are read last, so that they explain whatever had been freed by then.
        let shelved = records::read_shelf(catalog, keys, &remote).await?;
        let mut listing = Listing {
            shelves: Shelves {
                for_new_ones: if shelved.is_some() {
                    Shelf::Records
                } else {
                    Shelf::Replicas
                },
                records: shelved.unwrap_or_default(),
            },
            gone: known.into_iter().collect(),
            complete: true,
        };

        let mut importer = Importer::new(catalog, keys, fleet, node);
        let mut unreadable = HashSet::new();
        for id in unknown {
            match importer.take_in(id).await? {
                Found::Imported => survey.imported += 1,
                Found::Known => {}
                Found::InProgress => listing.complete = false,
                Found::Record => listing.shelves.records.push(Shelved {
                    id,
                    shelf: Shelf::Replicas,
                }),
                Found::Unreadable if unreadable.len() == MOST_UNREADABLE => break,
                Found::Unreadable => drop(unreadable.insert(id)),
            }
        }

        // What was deleted between the list and the read is not damaged.
        if !unreadable.is_empty() {
            let still = HashSet::<Id>::from_iter(remote.list().await?);
            unreadable.retain(|id| still.contains(id));
        }
        survey.unreadable = unreadable.len();
        Ok(listing)
    }

    /// Enters the outcome in the catalog, if there is anything to enter. The node was `told` of the
    /// marks up to that serial.
    pub(super) async fn conclude(
        self,
        catalog: &Batcher,
        rescue: &RescueFolder,
        id: PeerId,
        survey: &mut Survey,
        told: Option<i64>,
    ) -> Result<()> {
        let Listing { gone, complete, .. } = self;
        let Survey {
            imported,
            unreadable,
            ..
        } = *survey;
        let rescue = rescue.clone();

        let conclude = move |catalog: &Catalog| {
            let Some(node) = catalog.read(|tx| tx.node(id))? else {
                return Ok(Vec::new());
            };
            let has_news = imported > 0
                || node.unsurveyed && complete
                || node.unreadable != unreadable
                || told > Some(node.told);

            if has_news {
                catalog.write(|tx| {
                    report(tx, &node, imported, unreadable)?;
                    tx.update_node(id, |node| {
                        node.unreadable = unreadable;
                        node.unsurveyed &= !complete;
                        node.told = node.told.max(told.unwrap_or(0));
                    })?;
                    tx.touch()
                })?;
            }
            forget_freed(catalog, &rescue, id, &gone)
        };
        survey.unlisted = catalog.with_catalog(conclude).await?;
        Ok(())
    }
}

fn report(tx: &mut Tx, node: &Node, imported: usize, unreadable: usize) -> Result<()> {
    let name = &node.name;
    if imported > 0 {
        let message =
            format!("found {imported} replicas on {name:?} that the catalog did not know");
        tx.log(Entry::new(Level::Info, EventKind::Imported, message).node(name))?;
    }

    if unreadable > node.unreadable {
        let message = format!(
            "{unreadable} replicas on {name:?} have no readable manifest; they are left as they are"
        );
        tx.log(Entry::new(Level::Warning, EventKind::Unreadable, message).node(name))?;
    }
    Ok(())
}

/// Forgets those of the replicas that are `gone` from a node which some home had dropped. Gives the
/// others.
fn forget_freed(
    catalog: &Catalog,
    rescue: &RescueFolder,
    node: PeerId,
    gone: &[Id],
) -> Result<Vec<Id>> {
    let mut missed = Vec::new();
    let mut freed: BTreeMap<String, Vec<Id>> = BTreeMap::new();

    catalog.read(|tx| {
        for &id in gone {
            let Some((located, _)) = tx.locate(id)?.filter(|(one, _)| one.node.id == node) else {
                continue;
            };
            if tx.is_expected(&located)? {
                missed.push(id);
            } else {
                freed.entry(located.volume.archive).or_default().push(id);
            }
        }
        Ok(())
    })?;

    for (archive, replicas) in freed {
        let rescued = rescue.list();
        missed.extend(catalog.write(|tx| tx.prune(&archive, &replicas, &rescued))?);
    }
    Ok(missed)
}
