//! Finds the volumes in which the pieces of one version lie now.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use archive::index::{Entry, Item, Piece, PieceHash};
use catalog::Catalog;
use common::{Error, FleetFault, Result, Version};
use decide::holdings::{Holdings, ReplicaEntry, VolumeEntry};
use decide::map::{Map, Part};
use decide::{Node, Volume};
use wire::{Id, PeerId};

/// Which to choose of several volumes that have the same bytes.
#[derive(Clone, Copy)]
pub(crate) enum Choice<'a> {
    /// The one that is audited, and that a new version may build on.
    Serving,
    /// The one that is most likely to give the right bytes just now.
    Readable {
        only: Option<PeerId>,
        /// The origins of those that have been tried in vain.
        failed: &'a HashSet<Id>,
    },
}

/// What speaks for reading a volume, weightiest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merits {
    is_finished: bool,
    /// One that has not been checked for this version is still worth a look.
    suffices: bool,
    is_within_reach: bool,
    is_not_lost: bool,
    will_stay: bool,
    /// A thief of the key can say that any bytes are a merge, so what it was made of comes first.
    is_trusted: bool,
    is_holder: bool,
}

pub(crate) struct Locator {
    archive: String,
    /// For each name, the origin of the volume that was chosen.
    chosen: HashMap<Id, Id>,
    /// By their origins.
    places: HashMap<Id, Place>,
}

struct Place {
    volume: Volume,
    map: Map,
}

/// Where some bytes begin.
#[derive(Clone, Copy)]
pub(crate) struct Spot {
    pub(crate) origin: Id,
    pub(crate) offset: u64,
}

fn is_within_reach(entry: &VolumeEntry, nodes: &[Node], only: Option<PeerId>) -> bool {
    let would_serve = |one: &&ReplicaEntry| {
        let id = one.replica.node;
        let answers = nodes.iter().any(|node| node.id == id && node.reachable());
        only.map_or(answers, |only| only == id) && !one.evidence.is_failed()
    };
    entry.replicas.iter().filter(would_serve).count() >= entry.volume.needed()
}

fn choose<'a>(
    holdings: &'a Holdings,
    nodes: &[Node],
    version: &Version,
    name: Id,
    choice: Choice,
) -> Option<&'a VolumeEntry> {
    let holder = holdings.holder(version, name);
    let Choice::Readable { only, failed } = choice else {
        return holder;
    };

    let merits = |entry: &&VolumeEntry| Merits {
        is_finished: !entry.unfinished,
        suffices: holdings.suffices(&entry.volume, version, name),
        is_within_reach: is_within_reach(entry, nodes, only),
        is_not_lost: !entry.lost,
        will_stay: !entry.is_ours_to_free(),
        is_trusted: holdings.is_trusted(&entry.volume),
        is_holder: holder.is_some_and(|holder| holder.volume.id == entry.volume.id),
    };
    let untried = holdings
        .having(name)
        .filter(|entry| !failed.contains(&entry.volume.origin()));
    untried.max_by_key(merits)
}

impl Locator {
    pub(crate) fn new(catalog: &Catalog, version: &Version, choice: Choice) -> Result<Locator> {
        catalog.read(|tx| {
            let holdings = tx.holdings(&version.archive)?;
            let nodes = tx.nodes()?;

            let mut chosen = HashMap::new();
            let mut places = HashMap::new();
            for &name in &version.volumes {
                let Some(entry) = choose(&holdings, &nodes, version, name, choice) else {
                    continue;
                };

                let origin = entry.volume.origin();
                chosen.insert(name, origin);
                if let std::collections::hash_map::Entry::Vacant(vacant) = places.entry(origin) {
                    vacant.insert(Place {
                        map: tx.map(&entry.volume)?,
                        volume: entry.volume.clone(),
                    });
                }
            }

            // The outline goes wherever the last volume has gone.
            if let Some(&origin) = chosen.get(&version.head()) {
                chosen.insert(version.id, origin);
            }
            Ok(Locator {
                archive: version.archive.clone(),
                chosen,
                places,
            })
        })
    }

    fn out_of_sight(&self) -> Error {
        let message = format!(
            "a volume of {:?} is on no node that has answered",
            self.archive
        );
        Error::new(FleetFault::OutOfSight, message)
            .hint("bring the missing nodes back, and run `holdfast audit`")
    }

    pub(crate) fn volume(&self, origin: Id) -> Result<&Volume> {
        let place = self
            .places
            .get(&origin)
            .ok_or_else(|| self.out_of_sight())?;
        Ok(&place.volume)
    }

    fn place_of(&self, name: Id) -> Option<&Place> {
        self.places.get(self.chosen.get(&name)?)
    }

    /// Where a `range` of what the version names so begins now.
    pub(crate) fn locate(&self, name: Id, range: &Range<u64>) -> Option<Spot> {
        let place = self.place_of(name)?;
        let origin = place.volume.origin();
        let offset = if origin == name {
            range.start
        } else {
            place.map.locate(name, range)?
        };
        Some(Spot { origin, offset })
    }

    /// Whether what the version names so has gone into a merged volume.
    pub(crate) fn is_merged(&self, name: Id) -> bool {
        self.place_of(name)
            .is_some_and(|place| !place.map.parts(name).is_empty())
    }

    /// Of something that the version uses whole.
    pub(crate) fn length(&self, name: Id) -> Result<u64> {
        let place = self.place_of(name).ok_or_else(|| self.out_of_sight())?;
        let parts = place.map.parts(name).iter();
        Ok(parts
            .map(Part::bytes)
            .max()
            .unwrap_or(place.volume.length()))
    }

    /// A piece as it lies now. One that had no hash becomes several that have, if it was merged. One
    /// that is nowhere stays as it is, and fails when it is read.
    pub(crate) fn look_up(&self, piece: Piece) -> Vec<Piece> {
        if let Some(slices) = self.slices(&piece) {
            return slices;
        }

        match self.locate(piece.volume, &piece.in_volume()) {
            Some(Spot { origin, offset }) => vec![Piece {
                volume: origin,
                offset,
                ..piece
            }],
            None => vec![piece],
        }
    }

    fn slices(&self, piece: &Piece) -> Option<Vec<Piece>> {
        let place = self
            .place_of(piece.volume)
            .filter(|_| piece.hash == PieceHash::Absent)?;
        let (part, extent) = place.map.parts(piece.volume).iter().find_map(|part| {
            let extent = *part.extents.first()?;
            let is_the_piece = extent.start == piece.offset && extent.length == piece.length;
            (is_the_piece && part.hashes.len() == extent.slices().count()).then_some((part, extent))
        })?;

        let slice = |(range, &hash): (Range<u64>, &[u8; 32])| Piece {
            start: piece.start + (range.start - extent.at),
            length: range.end - range.start,
            volume: place.volume.origin(),
            offset: range.start,
            hash: PieceHash::Keyed(hash),
        };
        Some(extent.slices().zip(&part.hashes).map(slice).collect())
    }

    /// Has the pieces of these entries say where they lie now.
    pub(crate) fn look_up_all(&self, entries: &mut [Entry]) {
        if self
            .places
            .values()
            .all(|place| place.volume.merged.is_none())
        {
            return;
        }

        for entry in entries {
            if let Item::File(contents) = &mut entry.item {
                let pieces = contents
                    .pieces
                    .iter()
                    .flat_map(|&piece| self.look_up(piece));
                contents.pieces = pieces.collect();
            }
        }
    }
}
