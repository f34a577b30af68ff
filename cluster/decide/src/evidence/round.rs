//! The course of a round: challenges are drawn, their outcomes counted, and a verdict reached.

use por::{Counts, Decision, Expected};
use proto::Id;
use snapshot::Time;

use super::{Budget, CLOCK_SLACK, Certificate, Evidence, Finding, Hindrance, Open, Outcome};
use crate::rules::{Now, Rules};

/// Missed deadlines, while later challenges are answered, that make a failure.
const MISSES: u8 = 3;
/// Challenges beyond a round's need that may be drawn to see whether a node answers any.
pub(super) const WITNESSES: usize = 64;
/// Rounds after which the interval for ε starts anew, so that it follows the present.
const EPOCH_ROUNDS: u32 = 30;

impl Evidence {
    /// Forgets the passes of the round so far, so that the next verdict rests on fresh ones.
    /// Failures and unanswered challenges stay: a node gains nothing by a restart.
    pub fn restart_round(&mut self) {
        self.open.retain(|open| !open.passed);
        self.open.iter_mut().for_each(|open| open.fresh = None);
        self.score = self.score.max(0.0);
        if self.round.failures == 0 {
            (self.round, self.began) = (Counts::default(), None);
        }
    }

    /// The challenges to send now: those still unanswered, and up to `most` fresh ones, which
    /// `source` names. The caller must store the evidence before it sends them.
    pub fn draw(
        &mut self,
        most: usize,
        now: Now,
        rules: &Rules,
        source: impl FnOnce(&mut Option<Budget>, usize) -> Vec<(Id, u32, Option<Expected>)>,
    ) -> Vec<Open> {
        let fresh_enough = |began: Time| {
            began <= now.wall.plus(CLOCK_SLACK) && now.wall <= began.plus(2 * rules.period)
        };
        if !self.began.is_none_or(fresh_enough) {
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

        if self.began.is_none() {
            if self.epoch_rounds >= EPOCH_ROUNDS {
                self.new_epoch();
            }
            self.began = Some(now.wall);
            self.began_watched = now.watched;
        }

        let needed = rules.wald.passes_to_certify(self.score) as usize;
        let unanswered = self.open.iter().filter(|open| !open.passed).count();
        let count = match unanswered {
            0 => most.min(needed),
            _ => usize::from(
                self.hindrance == Some(Hindrance::Late) && unanswered < needed + WITNESSES,
            ),
        };
        for (batch, index, expected) in source(&mut self.budget, count) {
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
        self.open.iter().filter(|open| !open.passed).cloned().collect()
    }

    /// Counts the outcomes of one visit, given in the order of their serials. One that is known
    /// already is passed over, so nothing counts twice.
    pub fn settle(&mut self, outcomes: &[(u64, Outcome)], rules: &Rules) -> Vec<Finding> {
        let answered = outcomes
            .iter()
            .filter(|(_, outcome)| matches!(outcome, Outcome::Passed | Outcome::Failed(_)));
        let latest_answer = answered.map(|(serial, _)| *serial).max();
        let mut findings = Vec::new();
        for &(serial, outcome) in outcomes {
            let Ok(at) = self.open.binary_search_by_key(&serial, |open| open.serial) else {
                continue;
            };
            let open = &mut self.open[at];
            let failure = match outcome {
                _ if open.passed => None,
                Outcome::Passed => {
                    open.passed = true;
                    None
                }
                Outcome::Failed(why) => Some(why),
                Outcome::Late if latest_answer > Some(serial) => {
                    open.misses += 1;
                    (open.misses >= MISSES)
                        .then_some("it stalled on one challenge while it answered others")
                }
                Outcome::Late | Outcome::Excused => None,
            };
            if let Some(why) = failure {
                self.open.remove(at);
                self.count(false, rules.wald.step(false));
                self.report_damage(why);
                findings.push(Finding::Failure(why));
                if rules.wald.decide(self.score) == Some(Decision::Condemn) {
                    findings.push(self.end_round(Decision::Condemn));
                }
            }
            while let Some(open) = self.open.pop_front_if(|open| open.passed) {
                self.count(true, if open.fresh.is_some() { rules.wald.step(true) } else { 0.0 });
            }
        }
        findings
    }

    fn count(&mut self, passed: bool, step: f64) {
        self.score += step;
        [&mut self.round, &mut self.epoch, &mut self.total]
            .into_iter()
            .for_each(|counts| counts.add(passed));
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

        let loss =
            ["its manifest is gone", "a copy of its manifest is gone"].get(manifests).copied();
        loss.inspect(|why| self.report_damage(why));
        let verdict =
            self.end_round(if manifests == 0 { Decision::Condemn } else { Decision::Certify });
        if manifests > 0 {
            let lapses = began.plus(2 * rules.period);
            self.certificate = Some(Certificate { at: began, lapses });
            self.proven = self.proven.max(self.began_watched);
            self.in_step = true;
        }
        loss.map(Finding::Failure).into_iter().chain([verdict]).collect()
    }

    fn end_round(&mut self, decision: Decision) -> Finding {
        let condemned = decision == Decision::Condemn;
        let news = condemned != self.condemned || !condemned && self.certificate.is_none();
        let finding = Finding::Verdict { decision, round: self.round, news };
        // The epoch that cleared a condemned replica ends with its verdict.
        self.epoch_rounds =
            if self.condemned && !condemned { EPOCH_ROUNDS } else { self.epoch_rounds + 1 };
        (self.condemned, self.certificate, self.rounds) = (condemned, None, self.rounds + 1);
        (self.score, self.round, self.began) = (0.0, Counts::default(), None);
        self.open.clear();
        finding
    }
}
