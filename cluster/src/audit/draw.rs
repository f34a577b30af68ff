//! Draws the challenges of a visit. They are spent here, durably, before any of them is sent.

use catalog::Tx;
use common::Result;
use decide::evidence::{Budget, Evidence, Open, Unspent};
use decide::policy::{Policy, Rules};
use decide::{Located, Volume, schedule};
use wire::Id;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pace {
    /// One challenge, or the rest of the round if the schedule says so.
    Scheduled,
    /// The rest of the round.
    Hurried,
    /// A whole round of fresh challenges.
    Afresh,
}

pub(super) struct Drawn {
    pub(super) located: Located,
    pub(super) evidence: Evidence,
    pub(super) rules: Rules,
    pub(super) challenges: Vec<Open>,
    pub(super) manifest: Vec<u8>,
    pub(super) secret: Vec<u8>,
}

/// `None` if the replica is no longer in the catalog.
pub(super) fn draw(tx: &mut Tx, policy: &Policy, id: Id, pace: Pace) -> Result<Option<Drawn>> {
    let Some((located, mut evidence)) = tx.locate(id)? else {
        return Ok(None);
    };
    let Volume {
        scheme, geometry, ..
    } = located.volume;
    let rules = policy.rules(scheme, geometry);
    let now = tx.now()?;

    if pace == Pace::Afresh {
        evidence.restart_round();
    }
    let is_hurried =
        pace != Pace::Scheduled || schedule::next(&evidence, now, &rules, 0, 0.0).hurried;
    let most = if is_hurried { usize::MAX } else { 1 };

    let is_keyless = evidence.keyless;
    let mut failure = None;
    let challenges = evidence.draw(most, now, &rules, |budget, count| match budget {
        _ if is_keyless => Vec::new(),
        _ if !scheme.is_precomputed() => fresh_batch(count),
        None => Vec::new(),
        Some(budget) => spend(tx, id, budget, count).unwrap_or_else(|error| {
            failure = Some(error);
            Vec::new()
        }),
    });
    if let Some(error) = failure {
        return Err(error);
    }
    tx.save_evidence(id, &evidence)?;

    let manifest = tx.manifest(id)?;
    let secret = tx.secret(&located)?;
    Ok(Some(Drawn {
        located,
        evidence,
        rules,
        challenges,
        manifest,
        secret,
    }))
}

fn fresh_batch(count: usize) -> Vec<Unspent> {
    let batch = Id::random();
    (0..count as u32)
        .map(|index| Unspent {
            batch,
            index,
            expected: None,
        })
        .collect()
}

/// Takes up to `count` of the challenges whose answers were precomputed.
fn spend(tx: &mut Tx, replica: Id, budget: &mut Budget, count: usize) -> Result<Vec<Unspent>> {
    let first = budget.spent;
    let count = (count as u32).min(budget.size - first);
    budget.spent += count;

    let batch = budget.batch;
    let answers = (first..).zip(tx.answers(replica, first, count)?);
    Ok(answers
        .map(|(index, answer)| Unspent {
            batch,
            index,
            expected: Some(answer),
        })
        .collect())
}
