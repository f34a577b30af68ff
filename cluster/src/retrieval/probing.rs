//! Finds out whether a node takes challenges, with as few as will do. Each costs a bucket 64 requests.

use std::time::{Duration, Instant};

use futures_util::stream;
use futures_util::stream::StreamExt;
use por::Seed;
use wire::{Reason, Target};

use crate::fleet::{NodeResult, Patience, Remote};

/// A node within its limit does not dodge this many challenges in a row.
const PROBES: usize = 48;
/// After this long they no longer go one by one, or a hung disk would cost a deadline for each.
const SINGLY: Duration = Duration::from_secs(5);

/// Gives the last error unless the node takes a challenge.
pub(super) async fn probe(remote: &Remote, keyed: &por::Replica, target: Target) -> NodeResult<()> {
    let began = Instant::now();
    let mut left = PROBES;
    // A node that hangs up on one probe takes any others with it.
    let mut hangs_up = false;

    loop {
        let count = if hangs_up || began.elapsed() < SINGLY {
            1
        } else {
            left
        };
        let Err(error) = send(remote, keyed, target, count).await else {
            return Ok(());
        };

        hangs_up = error.is_away();
        left -= if hangs_up { 1 } else { count };
        if left == 0 || hangs_up && remote.hello().await.is_err() {
            return Err(error);
        }
    }
}

/// Sends so many challenges at once.
async fn send(
    remote: &Remote,
    keyed: &por::Replica,
    target: Target,
    count: usize,
) -> NodeResult<()> {
    let ask = |_| {
        let challenge = keyed.probe(&Seed(wire::random()));
        remote.challenge(target, challenge, Patience::Audit)
    };
    let mut replies = stream::iter(0..count).map(ask).buffer_unordered(count);

    let mut last = wire::Error::Late;
    while let Some(reply) = replies.next().await {
        match reply {
            Err(error) if error.reason() != Some(Reason::Refused) => last = error,
            _ => return Ok(()),
        }
    }
    Err(last)
}
