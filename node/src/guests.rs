//! Third parties. With a pass from an owner they may challenge one replica, at a bounded rate,
//! and do nothing else.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use por::{Basis, Challenge};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use wire::{Denial, GuestRequest, Pass, PeerId, Reason};

/// A guest that would have to wait longer for its turn is told that the node is busy.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// The weight of an audit's challenge.
const WEIGHT: usize = 32;

pub(crate) struct Guests {
    owners: HashSet<PeerId>,
    /// The time between two requests, of all guests together; `None` lets no guest in.
    gap: Option<Duration>,
    next: Mutex<Instant>,
    pub(crate) connections: Semaphore,
}

impl Guests {
    pub(crate) fn new(owners: &[PeerId], rate: u32) -> Guests {
        let (gap, next) = (
            Duration::from_secs(1).checked_div(rate),
            Mutex::new(Instant::now()),
        );
        Guests {
            owners: owners.iter().copied().collect(),
            gap,
            next,
            connections: Semaphore::new(if rate > 0 { 16 } else { 0 }),
        }
    }

    pub(crate) fn accepts(&self, pass: &Pass, caller: PeerId) -> bool {
        self.gap.is_some() && self.owners.contains(&pass.terms.owner) && pass.admits(caller)
    }

    /// Waits for the turn of a request whose pass is accepted.
    pub(crate) async fn turn(&self, pass: &Pass, request: &GuestRequest) -> Result<(), Denial> {
        if pass.has_expired() {
            // Not a refusal, which would count against the replica.
            return Err(Denial::new(Reason::Unavailable, "the grant has expired"));
        }
        let is_audit =
            |basis: &Basis| matches!(basis, Basis::Listed(_)) && basis.weight() <= WEIGHT;
        if matches!(request, GuestRequest::Challenge(Challenge { basis, .. }) if !is_audit(basis)) {
            return Err(Denial::new(
                Reason::Invalid,
                "a guest may send only the challenges of an audit",
            ));
        }
        let turn = {
            let (mut next, now) = (self.next.lock(), Instant::now());
            if *next > now + LONGEST_WAIT {
                return Err(Denial::new(Reason::Busy, "too many guests are asking"));
            }
            let turn = now.max(*next);
            *next = turn + self.gap.unwrap_or_default();
            turn
        };
        tokio::time::sleep_until(turn).await;
        Ok(())
    }
}
