//! Enters what a visit brought in the catalog: evidence, verdicts and events.

use std::time::Duration;

use catalog::{Entry, RoundRecord, Tx};
use common::Result;
use decide::evidence::{Evidence, Finding, Hindrance, Outcome, Settled};
use decide::rules::{Now, Rules};
use decide::{Condemnation, Located};
use por::Decision;
use snapshot::Level;
use wire::Id;

#[derive(Default)]
pub(super) struct Heard {
    /// By serial.
    pub(super) outcomes: Vec<Settled>,
    /// Copies of the manifest that the node proved, if it was asked and answered.
    pub(super) manifests: Option<usize>,
    pub(super) hindrance: Option<(Hindrance, Option<wire::Error>)>,
    /// Of the quickest answer, if there was any.
    pub(super) latency: Option<Duration>,
    /// How a mirror is out of step.
    pub(super) remark: Option<String>,
    /// The files that a mirror has lost.
    pub(super) loss: Option<String>,
    /// The node said of something that it is missing.
    pub(super) missing: bool,
    /// How far the full proof of a mirror has come.
    pub(super) proven_blocks: Option<u64>,
}

impl Heard {
    /// Keeps the gravest hindrance, and passes the outcome on.
    pub(super) fn hinder(
        &mut self,
        (outcome, hindrance): (Outcome, Option<Hindrance>),
        error: wire::Error,
    ) -> Outcome {
        self.missing |= error.reason() == Some(wire::Reason::Missing);
        if let Some(hindrance) =
            hindrance.filter(|new| self.hindrance.as_ref().is_none_or(|(held, _)| new < held))
        {
            self.hindrance = Some((hindrance, Some(error)));
        }
        outcome
    }
}

pub(super) fn record(
    tx: &mut Tx,
    id: Id,
    rules: &Rules,
    heard: &Heard,
) -> Result<Option<(Evidence, Now)>> {
    let Some((located, mut evidence)) = tx.locate(id)? else { return Ok(None) };
    if heard.missing && !tx.is_expected(&located)? {
        return Ok(None);
    }

    let now = tx.now()?;
    let before = evidence.clone();
    evidence.proven_blocks = heard.proven_blocks.or(evidence.proven_blocks);
    let mut findings = evidence.settle(&heard.outcomes, rules);
    findings.extend(
        heard.manifests.map(|copies| evidence.close_round(copies, rules)).unwrap_or_default(),
    );
    // What was late may have become a failure just now, and then nothing is in the way any more.
    let stuck =
        evidence.has_unanswered() || evidence.awaits_manifest(rules) || heard.outcomes.is_empty();
    evidence.hindrance =
        heard.hindrance.as_ref().map(|(hindrance, _)| *hindrance).filter(|_| stuck);
    if let Some(loss) = &heard.loss {
        evidence.report_damage(loss);
        if before.note != evidence.note {
            tx.log(
                Entry::new(Level::Warning, "damage", format!("{}: {loss}", located.title()))
                    .about(&located),
            )?;
        }
    } else if !evidence.damaged {
        let excuse =
            heard.hindrance.as_ref().filter(|_| evidence.hindrance == Some(Hindrance::Unavailable));
        evidence.note = heard
            .remark
            .clone()
            .or(excuse.and_then(|(_, error)| Some(format!("the node {}", error.as_ref()?))));
    }
    tx.save_evidence(id, &evidence)?;
    if heard.proven_blocks == Some(located.volume.shape().blocks()) {
        tx.set_proven_in_full(id)?;
    }

    match &heard.hindrance {
        Some((Hindrance::Unreachable, Some(error))) => {
            tx.record_unreachable(located.node.id, error)?
        }
        _ if heard.latency.is_some() => tx.record_reached(located.node.id, heard.latency)?,
        _ => {}
    }
    if let Some((Hindrance::Unavailable | Hindrance::Late, Some(error))) = &heard.hindrance
        && before.hindrance.is_none()
        && stuck
    {
        let message = format!("the audit of {} is held up: the node {error}", located.title());
        tx.log(Entry::new(Level::Warning, "held-up", message).about(&located))?;
    }
    let failures = || {
        findings.iter().filter_map(|finding| {
            if let Finding::Failure(why) = finding { Some(why) } else { None }
        })
    };
    if let Some(why) = failures().next_back().filter(|_| !before.condemned) {
        let (count, epsilon) = (failures().count(), evidence.epoch.interval());
        let estimate = epsilon
            .map_or(String::new(), |epsilon| format!("; ε is about {:.2}", epsilon.estimate));
        let message = format!(
            "{} failed {count} {}: {why}{estimate}",
            located.title(),
            if count == 1 { "check" } else { "checks" }
        );
        tx.log(Entry::new(Level::Warning, "challenge-failed", message).about(&located))?;
    }
    findings
        .iter()
        .try_for_each(|finding| record_verdict(tx, &located, &evidence, rules, now, finding))?;

    let marks = |evidence: &Evidence| {
        (evidence.state(now.wall), evidence.round.failures > 0, evidence.is_low_on_answers())
    };
    if marks(&before) != marks(&evidence) {
        tx.touch()?;
    }
    Ok(Some((evidence, now)))
}

fn record_verdict(
    tx: &mut Tx,
    located: &Located,
    evidence: &Evidence,
    rules: &Rules,
    now: Now,
    finding: &Finding,
) -> Result<()> {
    let &Finding::Verdict { decision, round, news } = finding else { return Ok(()) };
    let (Located { replica, volume, node }, certified) = (located, decision == Decision::Certify);
    let epsilon = evidence.epsilon(rules.limit);
    let record = RoundRecord {
        time: evidence.certificate.map_or(now.wall, |certificate| certificate.at),
        archive: volume.archive.clone(),
        volume: volume.number,
        node: node.name.clone(),
        provider: node.provider().to_owned(),
        scheme: volume.scheme.to_string(),
        certified,
        counts: round,
        epsilon,
        bound: rules.wald.bad_rate,
        lambda: rules.wald.lower.exp(),
        run: None,
    };
    tx.add_round(node.id, replica.id, &record)?;
    if !news {
        return Ok(());
    }
    let (title, passed) = (located.title(), round.challenges - round.failures);
    if certified {
        let message =
            format!("{title} is certified: {passed} of {} challenges passed", round.challenges);
        tx.log(Entry::new(Level::Info, "certified", message).about(located))
    } else {
        tx.update_node(node.id, |node| {
            node.condemned = Some(Condemnation { counts: evidence.total, epsilon })
        })?;
        let why = match round.failures {
            0 => "its manifest is gone".to_owned(),
            failures => format!("{failures} of {} challenges failed", round.challenges),
        };
        tx.log(
            Entry::new(Level::Critical, "condemned", format!("{title} is condemned: {why}"))
                .about(located),
        )
    }
}
