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
const AUDIT_WEIGHT: usize = 32;
/// Of all guests together.
const CONNECTIONS: usize = 16;

pub(crate) struct Guests {
    owners: HashSet<PeerId>,
    /// The time between two requests, of all guests together; `None` lets no guest in.
    interval: Option<Duration>,
    next_turn: Mutex<Instant>,
    pub(crate) connections: Semaphore,
}

fn is_audit(challenge: &Challenge) -> bool {
    matches!(challenge.basis, Basis::Listed(_)) && challenge.basis.weight() <= AUDIT_WEIGHT
}

impl Guests {
    pub(crate) fn new(owners: &[PeerId], rate: u32) -> Guests {
        let connections = if rate > 0 { CONNECTIONS } else { 0 };
        Guests {
            owners: owners.iter().copied().collect(),
            interval: Duration::from_secs(1).checked_div(rate),
            next_turn: Mutex::new(Instant::now()),
            connections: Semaphore::new(connections),
        }
    }

    #[must_use]
    pub(crate) fn accepts(&self, pass: &Pass, caller: PeerId) -> bool {
        self.interval.is_some() && self.owners.contains(&pass.terms.owner) && pass.admits(caller)
    }

    /// Waits for the turn of a request whose pass is accepted.
    pub(crate) async fn wait_for_turn(
        &self,
        pass: &Pass,
        request: &GuestRequest,
    ) -> Result<(), Denial> {
        if pass.has_expired() {
            // Not a refusal, which would count against the replica.
            return Err(Denial::new(Reason::Unavailable, "the grant has expired"));
        }
        if let GuestRequest::Challenge(challenge) = request
            && !is_audit(challenge)
        {
            return Err(Denial::new(
                Reason::Invalid,
                "a guest may send only the challenges of an audit",
            ));
        }

        let turn = self.reserve_turn()?;
        tokio::time::sleep_until(turn).await;
        Ok(())
    }

    fn reserve_turn(&self) -> Result<Instant, Denial> {
        let mut next_turn = self.next_turn.lock();
        let now = Instant::now();
        if *next_turn > now + LONGEST_WAIT {
            return Err(Denial::new(Reason::Busy, "too many guests are asking"));
        }

        let turn = now.max(*next_turn);
        *next_turn = turn + self.interval.unwrap_or_default();
        Ok(turn)
    }
}
