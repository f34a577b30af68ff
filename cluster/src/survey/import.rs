//! Takes in something that a node lists, and that the catalog does not have there.

use std::collections::HashSet;

use catalog::{Batcher, Entry, Maker, Tx, Whereabouts};
use common::Result;
use decide::{Node, Replica};
use snapshot::{EventKind, Level};
use wire::{Id, PeerId, Reason, limits};

use super::outcome::Attempt;
use crate::fleet::Fleet;
use crate::keys::Keys;
use crate::sealed::manifest::Manifest;
use crate::sealed::record;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Imported,
    /// The catalog has it, on this node or on another that still serves it.
    Known,
    /// A living process is about to enter it.
    InProgress,
    /// It is no replica, but a record on a node with no shelf for those.
    Record,
    Unreadable,
}

pub(super) struct Importer<'a> {
    catalog: &'a Batcher,
    keys: &'a Keys,
    fleet: &'a Fleet,
    node: &'a Node,
    /// Other nodes that were asked about a replica, and did not answer.
    silent: HashSet<PeerId>,
}

impl<'a> Importer<'a> {
    pub(super) fn new(
        catalog: &'a Batcher,
        keys: &'a Keys,
        fleet: &'a Fleet,
        node: &'a Node,
    ) -> Importer<'a> {
        Importer {
            catalog,
            keys,
            fleet,
            node,
            silent: HashSet::new(),
        }
    }

    pub(super) async fn take_in(&mut self, id: Id) -> Attempt<Found> {
        let Importer {
            catalog,
            keys,
            fleet,
            ..
        } = *self;
        if catalog.read(move |tx| tx.knows_record(id)).await? {
            return Ok(Found::Record);
        }

        let remote = fleet.remote(self.node);
        for copy in 0..limits::MANIFEST_COPIES {
            let sealed = match remote.manifest(id, copy).await {
                Err(error) if error.reason() == Some(Reason::Missing) => continue,
                sealed => sealed?,
            };
            if let Some(manifest) = Manifest::open(&keys.manifest(id), &sealed) {
                return Ok(self.take_in_replica(id, manifest, sealed).await?);
            }
            if let Some(record) = record::open(keys, id, &sealed) {
                catalog.write(move |tx| tx.learn(id, &record)).await?;
                return Ok(Found::Record);
            }
        }
        Ok(Found::Unreadable)
    }

    async fn take_in_replica(
        &mut self,
        id: Id,
        manifest: Manifest,
        sealed: Vec<u8>,
    ) -> Result<Found> {
        let catalog = self.catalog;
        let node = self.node.id;
        let has_moved = match catalog.read(move |tx| tx.whereabouts(id)).await? {
            None => false,
            Some(Whereabouts::Parked) => true,
            Some(Whereabouts::On {
                node: holder,
                damaged,
            }) => {
                if holder.id == node || !damaged && self.still_serves(&holder, id).await {
                    return Ok(Found::Known);
                }
                true
            }
        };

        let volume = manifest.volume.id;
        let replica = Replica {
            id,
            volume,
            node,
            replaces: None,
            share: manifest.share,
            resealings: manifest.resealings.clone(),
        };
        let enter = move |tx: &mut Tx| {
            if has_moved {
                follow(tx, &replica)
            } else {
                import(tx, &replica, &manifest, sealed)
            }
        };
        catalog.write(enter).await
    }

    /// A disk is believed to have moved only once its old node no longer serves it.
    async fn still_serves(&mut self, holder: &Node, replica: Id) -> bool {
        if !holder.reachable() || self.silent.contains(&holder.id) {
            return false;
        }

        let asked = self.fleet.remote(holder).manifest(replica, 0).await;
        if asked.as_ref().is_err_and(wire::Error::is_away) {
            self.silent.insert(holder.id);
        }
        asked.is_ok()
    }
}

fn follow(tx: &mut Tx, replica: &Replica) -> Result<Found> {
    if tx.node(replica.node)?.is_none() {
        return Ok(Found::Known);
    }
    tx.move_replica(replica.id, replica.node)?;
    tx.clear_lost(replica.volume)?;

    if let Some((located, _)) = tx.locate(replica.id)? {
        let message = format!(
            "{} was found there, and keeps its evidence",
            located.title()
        );
        tx.log(Entry::new(Level::Info, EventKind::Moved, message).about(&located))?;
    }
    Ok(Found::Imported)
}

fn import(tx: &mut Tx, replica: &Replica, manifest: &Manifest, sealed: Vec<u8>) -> Result<Found> {
    if tx.is_being_placed(replica.volume)? {
        return Ok(Found::InProgress);
    }
    tx.add_volume(&manifest.volume)?;
    if manifest.volume.merged.is_some() {
        tx.add_map(&manifest.volume, &manifest.map, Maker::Another)?;
    }
    if !tx.add_replica(replica, sealed, &[])? {
        return Ok(Found::Known);
    }
    tx.clear_lost(replica.volume)?;

    if let Some(version) = &manifest.version {
        tx.add_version(version)?;
    }
    if manifest.volume.merged.is_some() {
        tx.import_merge(&manifest.volume, &manifest.versions)?;
    }
    tx.update_node(replica.node, |node| node.setup.learn(&manifest.setup))?;
    if tx.find_node(&manifest.node)?.is_none() {
        tx.update_node(replica.node, |node| {
            if std::mem::take(&mut node.nameless) {
                node.name = manifest.node.clone();
                node.provider = manifest.provider.clone();
            }
        })?;
    }
    Ok(Found::Imported)
}
