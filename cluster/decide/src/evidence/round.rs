//! The course of a round: challenges are drawn, their outcomes counted, and a verdict reached.

use por::{Counts, Decision, Expected};
use proto::Id;
use snapshot::Time;

use super::{Budget, CLOCK_SLACK, Certificate, Evidence, Finding, Hindrance, Open, Outcome};
use crate::policy::{Now, Rules};

/// Missed deadlines, while later challenges are answered, that make a failure.
const MISSES: u8 = 3;
/// Challenges beyond a round's need that may be drawn to see whether a node answers any.
pub(super) const WITNESSES: usize = 64;
/// Rounds after which the interval for ε starts anew, so that it follows the present.
const EPOCH_ROUNDS: u32 = 30;

/// A challenge that has never been sent: this child of the batch's seed.
#[derive(Clone, Copy, Debug)]
pub struct Unspent {
    pub batch: Id,
    pub index: u32,
    /// Under a scheme whose answers are precomputed.
    pub expected: Option<Expected>,
}

/// What became of the open challenge with this serial.
#[derive(Clone, Copy, Debug)]
pub struct Settled {
    pub serial: u64,
    pub outcome: Outcome,
}

impl Evidence {
    /// Forgets the passes of the round so far, so that the next verdict rests on fresh ones.
    /// Failures and unanswered challenges stay: a node gains nothing by a restart.
    pub fn restart_round(&mut self) {
        self.open.retain(|open| !open.passed);
        for open in &mut self.open {
            open.fresh = None;
        }

        self.score = self.score.max(0.0);
        if self.round.failures == 0 {
            self.round = Counts::default();
            self.began = None;
        }
    }

    /// The challenges to send now: those still unanswered, and up to `most` fresh ones, which
    /// `source` names. The caller must store the evidence before it sends them.
    pub fn draw(
        &mut self,
        most: usize,
        now: Now,
        rules: &Rules,
        source: impl FnOnce(&mut Option<Budget>, usize) -> Vec<Unspent>,
    ) -> Vec<Open> {
        self.discount_stale_passes(now, rules);
        if self.began.is_none() {
            self.begin_round(now);
        }

        let count = self.challenges_wanted(most, rules);
        for Unspent {
            batch,
            index,
            expected,
        } in source(&mut self.budget, count)
        {
            self.open.push_back(Open {
                serial: self.drawn,
                batch,
                index,
                expected,
                misses: 0,
                passed: false,
                fresh: Some(now.wall),
            });
            self.drawn += 1;
            self.last_drawn = Some(now.wall);
        }

        self.open
            .iter()
            .filter(|open| !open.passed)
            .cloned()
            .collect()
    }

    fn discount_stale_passes(&mut self, now: Now, rules: &Rules) {
        let is_recent = |began: Time| {
            began <= now.wall.plus(CLOCK_SLACK) && now.wall <= began.plus(2 * rules.period)
        };
        if !self.began.is_none_or(is_recent) {
            self.restart_round();
            self.began = None;
        }

        // Passes that wait for the proof of the manifest go stale, as those in `open` do.
        let is_stale = |drawn: Time| now.wall.since(drawn) > rules.period / 2;
        if self.awaits_manifest(rules) && self.last_drawn.is_none_or(is_stale) {
            self.restart_round();
        }
        for open in &mut self.open {
            open.fresh.take_if(|drawn| is_stale(*drawn));
        }
    }

    fn begin_round(&mut self, now: Now) {
        if self.epoch_rounds >= EPOCH_ROUNDS {
            self.new_epoch();
        }
        self.first_audited.get_or_insert(now.wall);
        self.began = Some(now.wall);
        self.began_watched = now.watched;
    }

    /// While some challenges are unanswered, one more is drawn only to see whether the node stalls.
    fn challenges_wanted(&self, most: usize, rules: &Rules) -> usize {
        let needed = rules.wald.passes_to_certify(self.score) as usize;
        let unanswered = self.open.iter().filter(|open| !open.passed).count();
        if unanswered == 0 {
            return most.min(needed);
        }

        let is_stalling = self.hindrance == Some(Hindrance::Late);
        usize::from(is_stalling && unanswered < needed + WITNESSES)
    }

    /// Counts the outcomes of one visit, given in the order of their serials. One that is known
    /// already is passed over, so nothing counts twice.
    pub fn settle(&mut self, outcomes: &[Settled], rules: &Rules) -> Vec<Finding> {
        let answered = outcomes
            .iter()
            .filter(|settled| settled.outcome.is_an_answer());
        let latest_answer = answered.map(|settled| settled.serial).max();

        let mut findings = Vec::new();
        for &Settled { serial, outcome } in outcomes {
            let Ok(at) = self.open.binary_search_by_key(&serial, |open| open.serial) else {
                continue;
            };

            if let Some(why) = self.open[at].take_outcome(outcome, latest_answer) {
                self.open.remove(at);
                self.count_failure(rules);
                self.report_damage(why);
                findings.push(Finding::Failure(why));

                if rules.wald.decide(self.score) == Some(Decision::Condemn) {
                    findings.push(self.end_round(Decision::Condemn));
                }
            }

            while let Some(open) = self.open.pop_front_if(|open| open.passed) {
                self.count_pass(&open, rules);
            }
        }
        findings
    }

    fn count_failure(&mut self, rules: &Rules) {
        self.score += rules.wald.failure_step();
        for counts in [&mut self.round, &mut self.epoch, &mut self.total] {
            counts.add_failure();
        }
    }

    fn count_pass(&mut self, open: &Open, rules: &Rules) {
        if open.fresh.is_some() {
            self.score += rules.wald.pass_step();
        }
        for counts in [&mut self.round, &mut self.epoch, &mut self.total] {
            counts.add_pass();
        }
    }

    pub fn has_unanswered(&self) -> bool {
        !self.open.is_empty()
    }

    /// Whether only the check of the manifest stands before a certificate.
    pub fn awaits_manifest(&self, rules: &Rules) -> bool {
        self.open.is_empty() && rules.wald.decide(self.score) == Some(Decision::Certify)
    }

    /// Ends a round whose challenges have passed, given how many copies of the manifest the node
    /// proved. Without one the replica could not be found again from the key alone.
    pub fn close_round(&mut self, manifests: usize, rules: &Rules) -> Vec<Finding> {
        let Some(began) = self.began.filter(|_| self.awaits_manifest(rules)) else {
            return Vec::new();
        };

        let mut findings = Vec::new();
        let loss = match manifests {
            0 => Some("its manifest is gone"),
            1 => Some("a copy of its manifest is gone"),
            _ => None,
        };
        if let Some(why) = loss {
            self.report_damage(why);
            findings.push(Finding::Failure(why));
        }

        if manifests == 0 {
            findings.push(self.end_round(Decision::Condemn));
            return findings;
        }

        findings.push(self.end_round(Decision::Certify));
        self.certificate = Some(Certificate {
            at: began,
            lapses: began.plus(2 * rules.period),
        });
        self.proven = self.proven.max(self.began_watched);
        self.in_step = true;
        findings
    }

    fn end_round(&mut self, decision: Decision) -> Finding {
        let condemned = decision == Decision::Condemn;
        let news = condemned != self.condemned || !condemned && self.certificate.is_none();
        let finding = Finding::Verdict {
            decision,
            round: self.round,
            news,
        };

        // The epoch that cleared a condemned replica ends with its verdict.
        let is_cleared = self.condemned && !condemned;
        self.epoch_rounds = if is_cleared {
            EPOCH_ROUNDS
        } else {
            self.epoch_rounds + 1
        };
        self.condemned = condemned;
        self.certificate = None;
        self.rounds += 1;

        self.score = 0.0;
        self.round = Counts::default();
        self.began = None;
        self.open.clear();
        finding
    }
}

impl Open {
    /// Gives the reason if the challenge has failed now. `latest_answer` is the highest serial that
    /// was answered in the same visit.
    fn take_outcome(
        &mut self,
        outcome: Outcome,
        latest_answer: Option<u64>,
    ) -> Option<&'static str> {
        match outcome {
            _ if self.passed => None,
            Outcome::Passed => {
                self.passed = true;
                None
            }
            Outcome::Failed(why) => Some(why),
            Outcome::Late if latest_answer > Some(self.serial) => {
                self.misses += 1;
                let has_stalled = self.misses >= MISSES;
                has_stalled.then_some("it stalled on one challenge while it answered others")
            }
            Outcome::Late | Outcome::Excused => None,
        }
    }
}
