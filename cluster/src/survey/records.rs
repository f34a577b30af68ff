//! Reads a node's records, and gives it the facts that it lacks.

use std::collections::{BTreeSet, HashSet};

use catalog::{Batcher, Tx};
use common::Result;
use decide::ledger::{FULL_RECORD, Fact, Record};
use wire::{Id, PeerId, Reason};

use super::outcome::Attempt;
use crate::fleet::{Remote, Shelf, Shelved};
use crate::keys::Keys;
use crate::sealed::record;

/// Once a node has this many records that are not full, they are merged.
const MOST_LOOSE: usize = 16;
/// Records that do not open, after which a node's shelf is followed no further.
const MOST_UNREADABLE: usize = 1000;
/// How often a shelf is listed, if another home keeps merging what was about to be read.
const TRIES: u32 = 3;

/// The records that a node has.
pub(super) struct Shelves {
    pub(super) records: Vec<Shelved>,
    pub(super) for_new_ones: Shelf,
}

/// Takes in the records on a node's shelf, and gives those that open. `None` if it has no shelf.
pub(super) async fn read_shelf(
    catalog: &Batcher,
    keys: &Keys,
    remote: &Remote,
) -> Attempt<Option<Vec<Shelved>>> {
    for _ in 0..TRIES {
        let Some(listed) = remote.records().await? else {
            return Ok(None);
        };
        let (mut known, unknown) = catalog.read(|tx| sort_out(tx, listed)).await?;

        let mut vanished = HashSet::new();
        let mut unreadable = 0;
        for id in unknown {
            let opened = match remote.record(id).await {
                Err(error) if error.reason() == Some(Reason::Missing) => {
                    vanished.insert(id);
                    None
                }
                sealed => record::open(keys, id, &sealed?),
            };
            match opened {
                Some(record) => {
                    catalog.write(move |tx| tx.learn(id, &record)).await?;
                    known.push(id);
                }
                None if unreadable == MOST_UNREADABLE => break,
                None => unreadable += 1,
            }
        }

        // One that is still listed has rotted. One that is not was merged into a new one.
        let mut is_settled = vanished.is_empty();
        if !is_settled {
            let again = HashSet::from_iter(remote.records().await?.unwrap_or_default());
            is_settled = vanished.is_subset(&again);
        }
        if is_settled {
            let shelf = Shelf::Records;
            return Ok(Some(
                known.into_iter().map(|id| Shelved { id, shelf }).collect(),
            ));
        }
    }
    Err(wire::Error::Garbled("its records keep changing").into())
}

/// The records that the catalog has read, and the others.
fn sort_out(tx: &mut Tx, listed: Vec<Id>) -> Result<(Vec<Id>, Vec<Id>)> {
    let mut known = Vec::new();
    let mut unknown = Vec::new();
    for id in listed {
        if tx.knows_record(id)? {
            known.push(id)
        } else {
            unknown.push(id)
        }
    }
    Ok((known, unknown))
}

/// How telling a node went.
pub(super) struct Telling {
    /// That of the newest mark among the facts.
    pub(super) serial: i64,
    pub(super) wrote: bool,
    pub(super) refusal: Option<wire::Error>,
}

/// What to write to a node, and which of its records that makes needless.
struct Update {
    serial: i64,
    new: Vec<Record>,
    merged: Vec<Shelved>,
}

fn plan(tx: &mut Tx, node: PeerId, held: Vec<Shelved>) -> Result<Update> {
    let serial = tx.last_serial()?;
    let facts = tx.facts_for(node)?;
    let mut lacking = facts.clone();
    let mut loose = Vec::new();
    let mut loose_facts = BTreeSet::new();

    for shelved in held {
        let Some(record) = tx.known_record(shelved.id)? else {
            continue;
        };
        for fact in &record.0 {
            lacking.remove(fact);
        }
        if record.to_bytes().len() < FULL_RECORD {
            loose.push(shelved);
            loose_facts.extend(record.0);
        }
    }

    let can_delete = tx.node(node)?.is_some_and(|node| !node.contact.append_only);
    if loose.len() < MOST_LOOSE || !can_delete {
        return Ok(Update {
            serial,
            new: Record::holding(lacking),
            merged: Vec::new(),
        });
    }

    let is_outdated = |fact: &Fact| match fact {
        Fact::Stored(notice) => facts.contains(&Fact::Dropped(notice.version)),
        _ => false,
    };
    lacking.extend(loose_facts.into_iter().filter(|fact| !is_outdated(fact)));
    Ok(Update {
        serial,
        new: Record::holding(lacking),
        merged: loose,
    })
}

pub(super) async fn tell(
    catalog: &Batcher,
    keys: &Keys,
    remote: &Remote,
    node: PeerId,
    shelves: &Shelves,
) -> Result<Telling> {
    let held = shelves.records.clone();
    let Update {
        serial,
        new,
        mut merged,
    } = catalog.read(move |tx| plan(tx, node, held)).await?;
    let mut telling = Telling {
        serial,
        wrote: false,
        refusal: None,
    };

    for record in new {
        let id = record::id(keys, &record);
        merged.retain(|old| old.id != id);
        if shelves.records.iter().any(|held| held.id == id) {
            continue;
        }

        let sealed = record::seal(keys, &record);
        catalog
            .write(move |tx| tx.remember_record(id, &record))
            .await?;
        telling.wrote = true;
        if let Err(error) = remote
            .add_record(
                Shelved {
                    id,
                    shelf: shelves.for_new_ones,
                },
                sealed,
            )
            .await
        {
            telling.refusal = Some(error);
            return Ok(telling);
        }
    }

    for old in merged {
        if remote.remove_record(old).await.is_err() {
            break;
        }
        catalog.write(move |tx| tx.forget_record(old.id)).await?;
    }
    Ok(telling)
}
