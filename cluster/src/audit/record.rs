//! Enters what a visit brought in the catalog: evidence, verdicts and events.

use catalog::{Entry, RoundRecord, Tx};
use common::Result;
use decide::evidence::{Evidence, Finding, Hindrance};
use decide::policy::{Now, Rules};
use decide::{Condemnation, Located};
use por::{Counts, Decision};
use snapshot::{Epsilon, EventKind, Level};
use wire::Id;

use super::heard::Heard;

/// The evidence as a visit has left it.
pub(super) struct Recorded {
    pub(super) evidence: Evidence,
    pub(super) now: Now,
}

struct Recording<'a> {
    located: &'a Located,
    rules: &'a Rules,
    heard: &'a Heard,
    now: Now,
    before: &'a Evidence,
    after: &'a Evidence,
}

/// `None` if the replica is gone, and rightly so.
pub(super) fn record(
    tx: &mut Tx,
    id: Id,
    rules: &Rules,
    heard: &Heard,
) -> Result<Option<Recorded>> {
    let Some((located, before)) = tx.locate(id)? else {
        return Ok(None);
    };
    if heard.missing && !tx.is_expected(&located)? {
        return Ok(None);
    }

    let now = tx.now()?;
    let mut evidence = before.clone();
    let findings = weigh(&mut evidence, rules, heard);
    tx.save_evidence(id, &evidence)?;
    if heard.proven_blocks == Some(located.volume.shape().blocks()) {
        tx.set_proven_in_full(id)?;
    }

    let recording = Recording {
        located: &located,
        rules,
        heard,
        now,
        before: &before,
        after: &evidence,
    };
    recording.loss(tx)?;
    recording.contact(tx)?;
    recording.failures(tx, &findings)?;
    for finding in &findings {
        recording.verdict(tx, finding)?;
    }

    if recording.changes_the_plan() {
        tx.touch()?;
    }
    Ok(Some(Recorded { evidence, now }))
}

fn weigh(evidence: &mut Evidence, rules: &Rules, heard: &Heard) -> Vec<Finding> {
    evidence.proven_blocks = heard.proven_blocks.or(evidence.proven_blocks);
    let mut findings = evidence.settle(&heard.outcomes, rules);
    if let Some(copies) = heard.manifests {
        findings.extend(evidence.close_round(copies, rules));
    }

    // What was late may have become a failure just now, and then nothing is in the way any more.
    let is_stuck =
        evidence.has_unanswered() || evidence.awaits_manifest(rules) || heard.outcomes.is_empty();
    evidence.hindrance = heard.hindrance.filter(|_| is_stuck);

    if let Some(loss) = &heard.loss {
        evidence.report_damage(loss);
    } else if !evidence.damaged {
        let is_unavailable = evidence.hindrance == Some(Hindrance::Unavailable);
        let excuse = heard.cause.as_ref().filter(|_| is_unavailable);
        evidence.note = heard
            .remark
            .clone()
            .or(excuse.map(|error| format!("the node {error}")));
    }
    findings
}

impl Recording<'_> {
    fn loss(&self, tx: &mut Tx) -> Result<()> {
        let is_news = self.before.note != self.after.note;
        let Some(loss) = self.heard.loss.as_ref().filter(|_| is_news) else {
            return Ok(());
        };

        let message = format!("{}: {loss}", self.located.title());
        tx.log(Entry::new(Level::Warning, EventKind::Damage, message).about(self.located))
    }

    fn contact(&self, tx: &mut Tx) -> Result<()> {
        let Heard {
            hindrance,
            cause,
            latency,
            ..
        } = self.heard;
        let node = self.located.node.id;
        match (hindrance, cause) {
            (Some(Hindrance::Unreachable), Some(error)) => tx.record_unreachable(node, error)?,
            _ if latency.is_some() => tx.record_reached(node, *latency)?,
            _ => {}
        }

        let is_held_up = matches!(
            self.after.hindrance,
            Some(Hindrance::Unavailable | Hindrance::Late)
        );
        if let Some(error) = cause
            .as_ref()
            .filter(|_| is_held_up && self.before.hindrance.is_none())
        {
            let message = format!(
                "the audit of {} is held up: the node {error}",
                self.located.title()
            );
            tx.log(Entry::new(Level::Warning, EventKind::HeldUp, message).about(self.located))?;
        }
        Ok(())
    }

    fn failures(&self, tx: &mut Tx, findings: &[Finding]) -> Result<()> {
        let reasons = Vec::from_iter(findings.iter().filter_map(|finding| match finding {
            Finding::Failure(why) => Some(why),
            Finding::Verdict { .. } => None,
        }));
        let Some(why) = reasons.last().filter(|_| !self.before.condemned) else {
            return Ok(());
        };

        let count = reasons.len();
        let checks = if count == 1 { "check" } else { "checks" };
        let mut message = format!("{} failed {count} {checks}: {why}", self.located.title());
        if let Some(epsilon) = self.after.epoch.interval() {
            message += &format!("; ε is about {:.2}", epsilon.estimate);
        }
        tx.log(Entry::new(Level::Warning, EventKind::ChallengeFailed, message).about(self.located))
    }

    fn verdict(&self, tx: &mut Tx, finding: &Finding) -> Result<()> {
        let &Finding::Verdict {
            decision,
            round,
            news,
        } = finding
        else {
            return Ok(());
        };
        let Located {
            replica,
            volume,
            node,
        } = self.located;

        let record = RoundRecord {
            time: self
                .after
                .certificate
                .map_or(self.now.wall, |certificate| certificate.at),
            archive: volume.archive.clone(),
            volume: volume.number,
            node: node.name.clone(),
            provider: node.provider().to_owned(),
            scheme: volume.scheme.to_string(),
            certified: decision == Decision::Certify,
            counts: round,
            epsilon: self.after.epsilon(self.rules.limit),
            bound: self.rules.wald.bad_rate,
            lambda: self.rules.wald.lower.exp(),
            run: None,
        };
        tx.add_round(node.id, replica.id, &record)?;

        match decision {
            _ if !news => Ok(()),
            Decision::Certify => self.certified(tx, round),
            Decision::Condemn => self.condemned(tx, round, record.epsilon),
        }
    }

    fn certified(&self, tx: &mut Tx, round: Counts) -> Result<()> {
        let title = self.located.title();
        let passed = round.challenges - round.failures;
        let message = format!(
            "{title} is certified: {passed} of {} challenges passed",
            round.challenges
        );
        tx.log(Entry::new(Level::Info, EventKind::Certified, message).about(self.located))
    }

    fn condemned(&self, tx: &mut Tx, round: Counts, epsilon: Option<Epsilon>) -> Result<()> {
        let condemnation = Condemnation {
            counts: self.after.total,
            epsilon,
        };
        tx.update_node(self.located.node.id, |node| {
            node.condemned = Some(condemnation)
        })?;

        let why = match round.failures {
            0 => "its manifest is gone".to_owned(),
            failures => format!("{failures} of {} challenges failed", round.challenges),
        };
        let message = format!("{} is condemned: {why}", self.located.title());
        tx.log(Entry::new(Level::Critical, EventKind::Condemned, message).about(self.located))
    }

    /// Whether running auditors should look at the fleet again.
    fn changes_the_plan(&self) -> bool {
        let Recording {
            before, after, now, ..
        } = self;
        before.state(now.wall) != after.state(now.wall)
            || (before.round.failures > 0) != (after.round.failures > 0)
            || before.is_low_on_answers() != after.is_low_on_answers()
    }
}
