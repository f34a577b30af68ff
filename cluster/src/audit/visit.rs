//! One visit to a replica: draw, store, send, check, store.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use catalog::Tx;
use common::Result;
use decide::evidence::{Budget, Evidence, Hindrance, Open, Outcome, Settled, Unspent};
use decide::rules::{Now, Policy, Rules};
use decide::{Located, schedule};
use futures_util::stream;
use futures_util::stream::StreamExt;
use wire::{Id, Reason};

use super::record::{Heard, record};
use crate::fleet::Patience;
use crate::keeping::{Audited, FileCheck};
use crate::owner::Owner;
use crate::survey::Manner;

/// Challenges in flight to one replica.
const WINDOW: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pace {
    /// One challenge, or the rest of the round if the schedule says so.
    Scheduled,
    /// The rest of the round.
    Hurried,
    /// A whole round of fresh challenges.
    Afresh,
}

/// How a visit left a replica.
pub(crate) struct Visit {
    pub(crate) evidence: Evidence,
    pub(crate) now: Now,
    pub(crate) rules: Rules,
    /// Rounds that had ended before it.
    pub(crate) rounds_before: u64,
    /// Whether the node answered anything.
    pub(crate) answered: bool,
}

struct Drawn {
    located: Located,
    evidence: Evidence,
    rules: Rules,
    challenges: Vec<Open>,
    manifest: Vec<u8>,
    secret: Vec<u8>,
}

/// Challenges are spent here, durably, before any of them is sent.
fn draw(policy: &Policy, tx: &mut Tx, id: Id, pace: Pace) -> Result<Option<Drawn>> {
    let Some((located, mut evidence)) = tx.locate(id)? else { return Ok(None) };
    let (now, volume) = (tx.now()?, &located.volume);
    let rules = policy.rules(volume.scheme, volume.geometry);
    if pace == Pace::Afresh {
        evidence.restart_round();
    }
    let hurried = pace != Pace::Scheduled || schedule::next(&evidence, now, &rules, 0, 0.0).hurried;
    let mut failure = Ok(());
    let keyless = evidence.keyless;
    let source = |budget: &mut Option<Budget>, count: usize| match budget {
        _ if keyless => Vec::new(),
        _ if !volume.scheme.is_precomputed() => std::iter::repeat_n(Id::random(), count)
            .zip(0..)
            .map(|(batch, index)| Unspent { batch, index, expected: None })
            .collect(),
        None => Vec::new(),
        Some(Budget { batch, spent, size }) => {
            let (first, count) = (*spent, (count as u32).min(*size - *spent));
            *spent += count;
            let expected = tx
                .answers(id, first, count)
                .map_err(|error| failure = Err(error))
                .unwrap_or_default();
            (first..)
                .zip(expected)
                .map(|(index, expected)| Unspent { batch: *batch, index, expected: Some(expected) })
                .collect()
        }
    };
    let challenges = evidence.draw(if hurried { usize::MAX } else { 1 }, now, &rules, source);
    failure?;
    tx.save_evidence(id, &evidence)?;
    Ok(Some(Drawn {
        manifest: tx.manifest(id)?,
        secret: tx.secret(&located)?,
        located,
        evidence,
        rules,
        challenges,
    }))
}

/// Sorts what is not an answer. Only what the node chose to say about the data counts against it.
fn judge(error: &wire::Error) -> (Outcome, Option<Hindrance>) {
    match error.reason() {
        Some(Reason::Missing) => (Outcome::Failed("the node says that data is missing"), None),
        Some(Reason::Unavailable | Reason::Busy) => {
            (Outcome::Excused, Some(Hindrance::Unavailable))
        }
        Some(_) => (Outcome::Failed("the node refused to answer"), None),
        None if error.is_away() => (Outcome::Excused, Some(Hindrance::Unreachable)),
        // A reply that is cut or garbled may be a crash as well as a trick. It stays open.
        None => (Outcome::Late, Some(Hindrance::Late)),
    }
}

impl Heard {
    /// Says whether the round is to go on.
    fn take_file_check(&mut self, check: &FileCheck) -> ControlFlow<()> {
        self.proven_blocks = check.proven_blocks;
        self.loss = check.loss.clone();

        if check.out_of_step.is_some() {
            self.hindrance = Some((Hindrance::OutOfStep, None));
            self.remark = check.out_of_step.clone();
            return ControlFlow::Break(());
        }
        if let Some(error) = &check.unanswered {
            match self.hinder(judge(error), error.clone()) {
                Outcome::Failed(why) => self.loss = Some(why.into()),
                _ => return ControlFlow::Break(()),
            }
        }
        ControlFlow::Continue(())
    }
}

async fn put_to_node(owner: &Arc<Owner>, drawn: &Drawn) -> Heard {
    let Drawn { located, rules, challenges, .. } = drawn;
    let (remote, replica, mut heard) = (
        owner.fleet.remote(&located.node),
        owner.keys.of(located, drawn.secret.clone()),
        Heard::default(),
    );
    if challenges.is_empty() && !drawn.evidence.awaits_manifest(rules) {
        return Heard { hindrance: Some((Hindrance::NoAnswers, None)), ..heard };
    }
    if let Err(error) = remote.connect().await {
        return Heard { hindrance: Some((Hindrance::Unreachable, Some(error))), ..heard };
    }
    let audited = Audited { remote: &remote, keyed: &replica, located, evidence: &drawn.evidence };
    let check = crate::keeping::keeper(&located.volume.way).check_files(audited).await;
    if heard.take_file_check(&check).is_break() {
        return heard;
    }

    // After a window's worth of silence the rest stay open, unsent.
    let unanswered = AtomicUsize::new(0);
    let ask = async |open: Open| {
        if unanswered.load(Relaxed) >= WINDOW {
            return None;
        }
        let challenge = replica.challenge(&owner.keys.challenges(open.batch), open.index);
        let started = Instant::now();
        let reply = remote.challenge(located.target(), challenge.clone(), Patience::Audit).await;
        let latency = started.elapsed();
        match &reply {
            Err(error) if judge(error).1.is_some() => {
                unanswered.fetch_add(if error.is_away() { WINDOW } else { 1 }, Relaxed);
            }
            _ => unanswered.store(0, Relaxed),
        }
        Some((
            open.serial,
            latency,
            reply.map(|answer| replica.verify(&challenge, &answer, open.expected.as_ref())),
        ))
    };
    let mut replies = stream::iter(challenges.clone()).map(ask).buffer_unordered(WINDOW);
    while let Some(reply) = replies.next().await {
        let Some((serial, latency, reply)) = reply else { continue };
        let outcome = match reply {
            Ok(true) => Outcome::Passed,
            Ok(false) if check.excuse.is_some() => {
                heard.hindrance.get_or_insert((Hindrance::OutOfStep, None));
                heard.remark = check.excuse.map(String::from);
                Outcome::Excused
            }
            Ok(false) => Outcome::Failed("the answer was wrong"),
            Err(error) => heard.hinder(judge(&error), error),
        };
        if matches!(outcome, Outcome::Passed | Outcome::Failed(_)) {
            heard.latency = Some(heard.latency.map_or(latency, |least| least.min(latency)));
        }
        heard.outcomes.push(Settled { serial, outcome });
    }
    heard.outcomes.sort_by_key(|settled| settled.serial);
    let mut foreseen = drawn.evidence.clone();
    foreseen.settle(&heard.outcomes, rules);
    if foreseen.awaits_manifest(rules) {
        heard.manifests = match remote.prove_manifest(located.replica.id, &drawn.manifest).await {
            Ok(copies) => Some(copies),
            Err(error) => {
                matches!(heard.hinder(judge(&error), error), Outcome::Failed(_)).then_some(0)
            }
        };
    }
    heard
}

/// `None` if the replica is no longer in the catalog.
pub(crate) async fn visit(owner: Arc<Owner>, id: Id, pace: Pace) -> Result<Option<Visit>> {
    let _turn = owner.turn(id).await;
    owner.shutdown.check()?;
    let policy = owner.config.policy();
    let drawn = owner.batcher.write(move |tx| draw(&policy, tx, id, pace)).await?;
    let Some(drawn) = drawn else { return Ok(None) };
    let heard = put_to_node(&owner, &drawn).await;
    // Another home may have freed it, and the node's records would say so.
    if heard.missing && !drawn.evidence.damaged && !owner.keys.are_a_guests() {
        owner.surveyor.compare(&drawn.located.node, Manner::Listen).await?;
    }
    // Connections that we closed ourselves say nothing about the node.
    owner.shutdown.check()?;

    let (rules, rounds_before, answered) =
        (drawn.rules, drawn.evidence.rounds, heard.latency.is_some());
    let recorded = owner.batcher.write(move |tx| record(tx, id, &rules, &heard)).await?;
    Ok(recorded.map(|(evidence, now)| Visit { evidence, now, rules, rounds_before, answered }))
}
