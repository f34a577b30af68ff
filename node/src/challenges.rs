//! Answers the challenges of one connection.
//!
//! An audit asks about each set of blocks once, and is answered from the disk. An extraction
//! asks about the same set many times; from the second time it is answered from memory.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use por::Basis;
use por::{Answer, Challenge, Prepared, Refusal};
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use wire::{Denial, PeerId, Reason, Target};

use crate::disk::Disk;
use crate::store::Reading;
use crate::store::{ALL_PATCHES, Replica};

/// Bytes of prepared sets for the whole node, and for one connection.
pub(crate) const NODE_MEMORY: usize = 128 << 20;
const CONNECTION_MEMORY: usize = 80 << 20;
/// A prepared set is dropped after this long, so that memory never stands in for the disk.
const LIFETIME: Duration = Duration::from_secs(30);
/// Sets that are known to have been asked about once.
const MAX_SEEN: usize = 16_384;

struct Entry {
    prepared: OnceCell<Result<Prepared, Denial>>,
    memory: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Recent {
    seen: HashSet<u64>,
    entries: HashMap<u64, Arc<Entry>>,
    /// Oldest first.
    order: VecDeque<(u64, Instant)>,
    bytes: usize,
}

impl Recent {
    /// Drops the sets that are too old, and as many more as it takes to fit `wanted` bytes.
    fn evict(&mut self, wanted: usize, now: Instant) {
        while let Some(&(oldest, since)) = self.order.front() {
            let fits = self.bytes + wanted <= CONNECTION_MEMORY;
            if fits && now - since <= LIFETIME {
                break;
            }

            self.order.pop_front();
            if let Some(entry) = self.entries.remove(&oldest) {
                self.bytes -= entry.memory.num_permits();
            }
        }
    }

    fn mark_seen(&mut self, key: u64) {
        if self.seen.len() >= MAX_SEEN {
            self.seen.clear();
        }
        self.seen.insert(key);
    }

    fn insert(&mut self, key: u64, memory: OwnedSemaphorePermit, now: Instant) -> Arc<Entry> {
        self.bytes += memory.num_permits();
        self.order.push_back((key, now));

        let entry = Arc::new(Entry {
            prepared: OnceCell::new(),
            memory,
        });
        self.entries.insert(key, entry.clone());
        entry
    }
}

pub(crate) struct Challenges {
    memory: Arc<Semaphore>,
    hasher: RandomState,
    recent: Mutex<Recent>,
}

/// A fold over a range looks for rot, which the page cache would hide. It would also push out all else there.
fn reading_for(challenge: &Challenge) -> Reading {
    match challenge.basis {
        Basis::Span { .. } => Reading::FromTheDisk,
        _ => Reading::Cached,
    }
}

/// Only an extraction lists neighbours in order, and it asks about them again at once.
fn is_a_run(basis: &Basis) -> bool {
    let Basis::Listed(blocks) = basis else {
        return false;
    };
    blocks.len() > 1 && blocks.is_sorted_by(|a, b| b.checked_sub(*a) == Some(1))
}

fn denial(refusal: Refusal) -> Denial {
    match refusal {
        Refusal::Invalid => Denial::new(Reason::Invalid, "the challenge is past the limits"),
        Refusal::Missing => Reason::Missing.into(),
        Refusal::Unavailable => Reason::Unavailable.into(),
    }
}

fn explain(refusal: Refusal, replica: &Replica) -> Denial {
    let outage = replica
        .outage
        .get()
        .filter(|_| refusal == Refusal::Unavailable);
    outage.cloned().unwrap_or_else(|| denial(refusal))
}

impl Challenges {
    pub(crate) fn new(memory: Arc<Semaphore>) -> Challenges {
        Challenges {
            memory,
            hasher: RandomState::new(),
            recent: Mutex::default(),
        }
    }

    /// `None` the first time that a set like an audit's is asked about, and when the node has no memory for it.
    fn entry(&self, target: Target, challenge: &Challenge) -> Option<Arc<Entry>> {
        let key = self.hasher.hash_one((target, &challenge.basis));
        let bytes = challenge.basis.prepared_bytes(target.shape);
        let now = Instant::now();

        let mut recent = self.recent.lock();
        let repeated = recent.seen.contains(&key) || is_a_run(&challenge.basis);
        let needs_memory = repeated && !recent.entries.contains_key(&key);
        let wanted = if needs_memory { bytes } else { 0 };
        recent.evict(wanted, now);

        if let Some(entry) = recent.entries.get(&key) {
            return Some(entry.clone());
        }
        if !repeated {
            recent.mark_seen(key);
            return None;
        }

        let permits = bytes.max(por::BLOCK) as u32;
        let memory = self.memory.clone().try_acquire_many_owned(permits).ok()?;
        Some(recent.insert(key, memory, now))
    }

    pub(crate) async fn answer(
        &self,
        disk: &Disk,
        owner: PeerId,
        target: Target,
        challenge: &Challenge,
    ) -> Result<Answer, Denial> {
        if !challenge.fits(target.shape) {
            return Err(denial(Refusal::Invalid));
        }

        if reading_for(challenge) == Reading::Cached
            && let Some(entry) = self.entry(target, challenge)
        {
            let load = || prepare(disk, owner, target, challenge.clone());
            match entry.prepared.get_or_init(load).await {
                Ok(prepared) => return prepared.respond(challenge).map_err(denial),
                Err(lost) if lost.reason == Reason::Missing => return Err(lost.clone()),
                // An outage may be over by now.
                Err(_) => {}
            }
        }

        respond_from_disk(disk, owner, target, challenge.clone()).await
    }
}

async fn prepare(
    disk: &Disk,
    owner: PeerId,
    target: Target,
    challenge: Challenge,
) -> Result<Prepared, Denial> {
    disk.in_turn(move |store| {
        let replica = store.open(owner, target, ALL_PATCHES)?;
        Prepared::load(&challenge, &replica).map_err(|refusal| explain(refusal, &replica))
    })
    .await
}

async fn respond_from_disk(
    disk: &Disk,
    owner: PeerId,
    target: Target,
    challenge: Challenge,
) -> Result<Answer, Denial> {
    disk.in_turn(move |store| {
        let replica = store
            .open(owner, target, ALL_PATCHES)?
            .reading(reading_for(&challenge));
        por::respond(&challenge, &replica).map_err(|refusal| explain(refusal, &replica))
    })
    .await
}
