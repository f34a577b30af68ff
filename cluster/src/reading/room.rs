//! Where a restore spools a volume that it cannot read piece by piece. The home's disk may be the one
//! in trouble, and the destination's may have room for the files and no more.

use std::path::Path;

use archive::restoring::Destination;
use archive::spool::Spools;
use archive::staging::parent;

use crate::transfer::Transfers;

/// What a volume may take in the spool, as a multiple of its length: itself, its shares, and parity.
const FACTOR: u64 = 4;

pub(crate) struct Room {
    /// The best first.
    places: Vec<Place>,
}

struct Place {
    spools: Spools,
    /// What the restored files may yet take there.
    spoken_for: u64,
}

impl Room {
    /// The owner's own spool.
    pub(crate) fn of(transfers: &Transfers) -> Room {
        let place = Place {
            spools: transfers.spools.clone(),
            spoken_for: 0,
        };
        Room {
            places: vec![place],
        }
    }

    /// For a restore of up to so many `bytes`. A spool that the user has chosen stands.
    pub(crate) fn find(transfers: &Transfers, destination: &Destination, bytes: u64) -> Room {
        let free = |spools: Spools| Place {
            spools,
            spoken_for: 0,
        };
        let mut places = vec![free(transfers.spools.clone())];
        if transfers.own_paths.spool.is_some() {
            return Room { places };
        }

        if let Destination::Path(path) = *destination {
            let spools = Spools::within(if path.is_dir() { path } else { parent(path) });
            places.insert(
                0,
                Place {
                    spools,
                    spoken_for: bytes,
                },
            );
        }
        places.push(free(Spools::within(Path::new("/var/tmp"))));
        places.push(free(Spools::within(&std::env::temp_dir())));
        Room { places }
    }

    /// The first place with room enough, or else the one with the most.
    pub(crate) fn for_volume(&self, bytes: u64) -> Spools {
        let needed = bytes.saturating_add(1 << 20).saturating_mul(FACTOR);
        let room = |place: &&Place| match place.spools.create() {
            Ok(_) => place
                .spools
                .free_bytes()
                .saturating_sub(place.spoken_for)
                .min(needed),
            Err(_) => 0,
        };

        let best = self.places.iter().rev().max_by_key(room);
        best.unwrap_or(&self.places[0]).spools.clone()
    }
}
