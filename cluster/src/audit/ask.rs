//! Puts the challenges of one visit to a node, and checks its answers.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use decide::evidence::{Hindrance, Open, Outcome, Settled};
use futures_util::stream;
use futures_util::stream::StreamExt;

use super::draw::Drawn;
use super::heard::{Heard, hindrance_of};
use crate::fleet::{NodeResult, Patience, Remote};
use crate::keeping::{Audited, keeper};
use crate::keys::Keys;

/// Challenges in flight to one replica.
const WINDOW: usize = 32;

/// What came of one challenge.
struct Checked {
    serial: u64,
    latency: Duration,
    is_right: NodeResult<bool>,
}

pub(super) async fn ask(keys: &Keys, remote: &Remote, drawn: &Drawn) -> Heard {
    let Drawn {
        located,
        evidence,
        rules,
        challenges,
        ..
    } = drawn;
    let keyed = keys.of(located, drawn.secret.clone());
    let mut heard = Heard::default();

    if challenges.is_empty() && !evidence.awaits_manifest(rules) {
        return Heard {
            hindrance: Some(Hindrance::NoAnswers),
            ..heard
        };
    }
    if let Err(error) = remote.connect().await {
        return Heard {
            hindrance: Some(Hindrance::Unreachable),
            cause: Some(error),
            ..heard
        };
    }

    let audited = Audited {
        remote,
        keyed: &keyed,
        located,
        evidence,
    };
    let check = keeper(&located.volume.way).check_files(audited).await;
    if heard.take_file_check(&check).is_break() {
        return heard;
    }

    for Checked {
        serial,
        latency,
        is_right,
    } in challenge_all(keys, audited, challenges).await
    {
        let outcome = match is_right {
            Ok(true) => Outcome::Passed,
            Ok(false) => heard.take_wrong_answer(check.excuse),
            Err(error) => heard.take_error(error),
        };
        if outcome.is_an_answer() {
            heard.latency = Some(heard.latency.map_or(latency, |least| least.min(latency)));
        }
        heard.outcomes.push(Settled { serial, outcome });
    }
    heard.outcomes.sort_by_key(|settled| settled.serial);

    let mut foreseen = evidence.clone();
    foreseen.settle(&heard.outcomes, rules);
    if foreseen.awaits_manifest(rules) {
        heard.manifests = match remote
            .prove_manifest(located.replica.id, &drawn.manifest)
            .await
        {
            Ok(copies) => Some(copies),
            Err(error) => heard.take_error(error).is_an_answer().then_some(0),
        };
    }
    heard
}

/// After a window's worth of silence the rest stay open, unsent.
async fn challenge_all(keys: &Keys, audited: Audited<'_>, challenges: &[Open]) -> Vec<Checked> {
    let Audited {
        remote,
        keyed,
        located,
        ..
    } = audited;
    let unanswered = AtomicUsize::new(0);

    let challenge_one = async |open: Open| {
        if unanswered.load(Relaxed) >= WINDOW {
            return None;
        }

        let challenge = keyed.challenge(&keys.challenges(open.batch), open.index);
        let started = Instant::now();
        let reply = remote
            .challenge(located.target(), challenge.clone(), Patience::Audit)
            .await;
        let latency = started.elapsed();

        match &reply {
            Err(error) if hindrance_of(error).is_some() => {
                unanswered.fetch_add(if error.is_away() { WINDOW } else { 1 }, Relaxed);
            }
            _ => unanswered.store(0, Relaxed),
        }

        let is_right =
            reply.map(|answer| keyed.verify(&challenge, &answer, open.expected.as_ref()));
        Some(Checked {
            serial: open.serial,
            latency,
            is_right,
        })
    };

    let replies = stream::iter(challenges.to_vec())
        .map(challenge_one)
        .buffer_unordered(WINDOW);
    let replies: Vec<Option<Checked>> = replies.collect().await;
    replies.into_iter().flatten().collect()
}
