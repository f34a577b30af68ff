//! Answers the challenges of one connection.
//!
//! An audit asks about each set of blocks once, and is answered from the disk. An extraction
//! asks about the same set many times; from the second time it is answered from memory.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use por::{Answer, Challenge, Prepared, Refusal};
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use wire::{Denial, PeerId, Reason, Target};

use crate::disk::Disk;
use crate::store::ALL_PATCHES;

/// Bytes of prepared sets for the whole node, and for one connection.
pub(crate) const NODE_MEMORY: usize = 128 << 20;
const CONNECTION_MEMORY: usize = 80 << 20;
/// A prepared set is dropped after this long, so that memory never stands in for the disk.
const LIFETIME: Duration = Duration::from_secs(30);
const REMEMBERED: usize = 16_384;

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

pub(crate) struct Challenges {
    memory: Arc<Semaphore>,
    hasher: RandomState,
    recent: Mutex<Recent>,
}

fn denial(refusal: Refusal) -> Denial {
    match refusal {
        Refusal::Invalid => Denial::new(Reason::Invalid, "the challenge is past the limits"),
        Refusal::Missing => Reason::Missing.into(),
        Refusal::Unavailable => Reason::Unavailable.into(),
    }
}

impl Challenges {
    pub(crate) fn new(memory: Arc<Semaphore>) -> Challenges {
        Challenges {
            memory,
            hasher: RandomState::new(),
            recent: Mutex::default(),
        }
    }

    fn entry(&self, target: Target, challenge: &Challenge) -> Option<Arc<Entry>> {
        let (key, now) = (
            self.hasher.hash_one((target, &challenge.basis)),
            Instant::now(),
        );
        let mut recent = self.recent.lock();
        let bytes = challenge.basis.prepared_bytes(target.shape);
        let repeated = recent.seen.contains(&key);
        let wanted = if repeated && !recent.entries.contains_key(&key) {
            bytes
        } else {
            0
        };
        while let Some(&(oldest, since)) = recent.order.front()
            && (recent.bytes + wanted > CONNECTION_MEMORY || now - since > LIFETIME)
        {
            recent.order.pop_front();
            recent.bytes -= recent
                .entries
                .remove(&oldest)
                .map_or(0, |entry| entry.memory.num_permits());
        }
        if let Some(entry) = recent.entries.get(&key) {
            return Some(entry.clone());
        }
        if !repeated {
            if recent.seen.len() >= REMEMBERED {
                recent.seen.clear();
            }
            recent.seen.insert(key);
            return None;
        }
        let memory = self
            .memory
            .clone()
            .try_acquire_many_owned(bytes.max(por::BLOCK) as u32)
            .ok()?;
        recent.bytes += memory.num_permits();
        recent.order.push_back((key, now));
        let entry = Arc::new(Entry {
            prepared: OnceCell::new(),
            memory,
        });
        recent.entries.insert(key, entry.clone());
        Some(entry)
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
        if let Some(entry) = self.entry(target, challenge) {
            let load = || {
                let challenge = challenge.clone();
                disk.in_turn(move |store| {
                    Prepared::load(&challenge, &store.open(owner, target, ALL_PATCHES)?)
                        .map_err(denial)
                })
            };
            match entry.prepared.get_or_init(load).await {
                Ok(prepared) => return prepared.respond(challenge).map_err(denial),
                Err(lost) if lost.reason == Reason::Missing => return Err(lost.clone()),
                // An outage may be over by now.
                Err(_) => {}
            }
        }
        let challenge = challenge.clone();
        disk.in_turn(move |store| {
            por::respond(&challenge, &store.open(owner, target, ALL_PATCHES)?).map_err(denial)
        })
        .await
    }
}
