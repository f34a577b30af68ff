//! What is known about one replica, and how each answer changes it (BJO's Phase I).

use std::collections::VecDeque;
use std::time::Duration;

use por::{Counts, Decision, Expected, Scheme};
use proto::Id;
use serde::{Deserialize, Serialize};
use snapshot::{Epsilon, State, Time};

use crate::rules::{Now, Rules};
use crate::volume::Volume;

/// Missed deadlines, while later challenges are answered, that make a failure.
const MISSES: u8 = 3;
/// Challenges beyond a round's need that may be drawn to see whether a node answers any.
const WITNESSES: usize = 64;
/// Rounds after which the interval for ε starts anew, so that it follows the present.
const EPOCH_ROUNDS: u32 = 30;
/// How far the clock may have been set back before a certificate is no longer believed.
const CLOCK_SLACK: Duration = Duration::from_secs(300);

pub const EXPOSED: &str =
    "it withheld more than the tolerated damage in a read, so its volume needs a new layout";

/// What became of a challenge that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    /// Wrong, refused or missing.
    Failed(&'static str),
    Late,
    /// The node, its disk or our own side was away. This says nothing.
    Excused,
}

/// A challenge that is drawn and not yet counted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Open {
    pub serial: u64,
    /// The challenge is this child of the batch's seed.
    pub batch: Id,
    pub index: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expected: Option<Expected>,
    misses: u8,
    /// It passed, and waits for those before it.
    passed: bool,
    /// When it was drawn; `None` once it is stale. A node may have worked out the answer to an
    /// old challenge and dropped the data since, so a stale one can fail but proves nothing.
    fresh: Option<Time>,
}

/// The precomputed answers of a replica.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Budget {
    pub batch: Id,
    pub spent: u32,
    pub size: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    /// The start of its round. A node can put off a round's end, and drop the data meanwhile.
    pub at: Time,
    pub lapses: Time,
}

/// Why an audit cannot go on, gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hindrance {
    Unreachable,
    Unavailable,
    Late,
    NoAnswers,
    /// An adopted mirror is not in step with what was adopted.
    OutOfStep,
    /// Its disk is in another node now, which has not been challenged yet.
    Moved,
}

/// Something that an operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    Failure(&'static str),
    /// A round ended. `news` is false if the one before ended the same way.
    Verdict {
        decision: Decision,
        round: Counts,
        news: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    pub certificate: Option<Certificate>,
    /// The last round condemned it.
    pub condemned: bool,
    /// Something failed, and it has not been mended since.
    pub damaged: bool,
    /// It is to be replaced, whatever its rounds say.
    pub written_off: bool,
    /// The secret that checks its answers was lost with a catalog.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keyless: bool,
    /// It has been certified, and its source has not been seen to change since.
    pub in_step: bool,
    /// Its mirror was once proven to hold every byte of the volume.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub proven_in_full: bool,
    /// Until then: the blocks, from the first, that have been.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proven_blocks: Option<u64>,
    /// Its node withheld more than the tolerated damage in a read, and saw how the read went. No
    /// round can make up for that, since the limit assumes that the stripes are secret.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub exposed: bool,
    pub hindrance: Option<Hindrance>,
    pub note: Option<String>,
    /// The watched time at which the round of its last certificate began, or that of its making.
    pub proven: Duration,
    pub score: f64,
    pub began: Option<Time>,
    /// The same moment in watched time.
    began_watched: Duration,
    /// When a challenge was last drawn.
    last_drawn: Option<Time>,
    pub round: Counts,
    pub rounds: u64,
    pub total: Counts,
    pub epoch: Counts,
    epoch_rounds: u32,
    pub budget: Option<Budget>,
    /// In the order in which they were drawn.
    open: VecDeque<Open>,
    drawn: u64,
}

impl Evidence {
    pub fn new(now: Now) -> Evidence {
        Evidence { proven: now.watched, ..Evidence::default() }
    }

    pub fn is_certified(&self, wall: Time) -> bool {
        self.certificate
            .is_some_and(|held| held.at <= wall.plus(CLOCK_SLACK) && wall <= held.lapses)
    }

    pub fn is_failed(&self) -> bool {
        self.condemned || self.written_off || self.exposed
    }

    /// Whether it is a mirror that is not known ever to have had its files.
    pub fn is_catching_up(&self, volume: &Volume) -> bool {
        volume.adopted.is_some() && !self.in_step
    }

    /// Whether it will soon be past auditing, with no way to make more answers.
    pub fn is_spent(&self, scheme: Scheme) -> bool {
        self.keyless
            || scheme.is_precomputed() && !scheme.is_refillable() && self.is_low_on_answers()
    }

    pub fn is_overdue(&self, now: Now, grace: Duration) -> bool {
        now.watched.saturating_sub(self.proven) > grace
    }

    pub fn answers_left(&self) -> u32 {
        self.budget.map_or(0, |budget| budget.size - budget.spent)
    }

    /// Whether a quarter of the precomputed answers, or less, is left.
    pub fn is_low_on_answers(&self) -> bool {
        self.budget.is_none_or(|budget| 4 * self.answers_left() <= budget.size)
    }

    pub fn epsilon(&self, limit: f64) -> Option<Epsilon> {
        let por::Interval { estimate, lower, upper } = self.epoch.interval()?;
        Some(Epsilon { estimate, lower, upper, limit })
    }

    pub fn state(&self, wall: Time, node_reachable: bool) -> State {
        let is_blamed = self.damaged || self.condemned || self.written_off;
        match self.hindrance {
            Some(Hindrance::OutOfStep) if !is_blamed && node_reachable => State::Unproven,
            _ if self.is_failed() => State::Failed,
            _ if self.damaged => State::Suspect,
            Some(Hindrance::Unreachable | Hindrance::Unavailable) => State::Unreachable,
            _ if !node_reachable => State::Unreachable,
            None if self.is_certified(wall) => State::Healthy,
            _ => State::Unproven,
        }
    }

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

    fn new_epoch(&mut self) {
        (self.epoch, self.epoch_rounds) = (Counts::default(), 0);
    }

    /// Records damage that a challenge or a read has shown. A clean history ends here, and the
    /// epoch with it: the new one begins after the evidence that ended the old, so it is unbiased.
    pub fn report_damage(&mut self, why: &str) {
        if !self.damaged && self.certificate.is_some() {
            self.new_epoch();
        }
        (self.damaged, self.note) = (true, Some(why.to_owned()));
    }

    pub fn write_off(&mut self, why: &str) {
        self.report_damage(why);
        self.written_off = true;
    }

    pub fn expose(&mut self) {
        self.exposed = true;
        self.note.get_or_insert_with(|| EXPOSED.into());
    }

    /// After a repair nothing is held against the replica, and nothing is proven either.
    pub fn mended(&mut self) {
        (self.damaged, self.condemned, self.certificate, self.note) = (false, false, None, None);
        (self.score, self.round) = (0.0, Counts::default());
        self.restart_round();
        self.new_epoch();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::Policy;

    const HOUR: Duration = Duration::from_secs(3600);
    const NOW: Now = Now { wall: Time(1 << 40), watched: Duration::ZERO };

    fn rules() -> Rules {
        Policy::default().rules_for_limit(0.61)
    }

    /// One visit to a node that treats each challenge as `node` says.
    fn visit(evidence: &mut Evidence, most: usize, node: impl Fn(u64) -> Outcome) -> Vec<Finding> {
        let sent =
            evidence.draw(most, NOW, &rules(), |_, count| vec![(Id([0; 16]), 0, None); count]);
        let outcomes: Vec<_> = sent.iter().map(|open| (open.serial, node(open.serial))).collect();
        evidence.hindrance =
            outcomes.iter().any(|outcome| outcome.1 == Outcome::Late).then_some(Hindrance::Late);
        let findings = evidence.settle(&outcomes, &rules());
        assert_eq!(evidence.clone().settle(&outcomes[..1], &rules()), [], "counted twice");
        *evidence = serde_json::from_str(&serde_json::to_string(evidence).unwrap()).unwrap();
        [findings, evidence.close_round(2, &rules())].concat()
    }

    fn certified() -> Evidence {
        let mut evidence = Evidence::new(NOW);
        visit(&mut evidence, usize::MAX, |_| Outcome::Passed);
        assert_eq!(
            (evidence.state(NOW.wall, true), evidence.total.challenges),
            (State::Healthy, 21)
        );
        evidence
    }

    #[test]
    fn a_year_of_good_answers_hides_nothing() {
        let mut evidence = certified();
        (0..365).for_each(|_| drop(visit(&mut evidence, usize::MAX, |_| Outcome::Passed)));
        visit(&mut evidence, usize::MAX, |_| Outcome::Failed("wrong"));
        assert_eq!((evidence.state(NOW.wall, true), evidence.total.failures), (State::Failed, 4));
        assert_eq!(evidence.epoch.interval().unwrap().estimate, 1.0);
    }

    #[test]
    fn an_open_challenge_holds_back_later_passes_even_through_a_restart() {
        for excuse in [Outcome::Excused, Outcome::Late] {
            let mut evidence = Evidence::new(NOW);
            for _ in 0..2 {
                visit(&mut evidence, usize::MAX, |serial| {
                    if serial == 3 { excuse } else { Outcome::Passed }
                });
                assert_eq!((evidence.total.challenges, evidence.certificate), (3, None));
                evidence.restart_round();
            }
        }
    }

    #[test]
    fn stalling_fails_only_while_other_challenges_are_answered() {
        let (mut silent, mut excused, mut choosy) = (certified(), certified(), certified());
        for _ in 0..200 {
            visit(&mut silent, 1, |_| Outcome::Late);
            visit(&mut excused, usize::MAX, |serial| {
                if serial % 2 == 0 { Outcome::Excused } else { Outcome::Passed }
            });
        }
        assert_eq!((silent.total.failures, excused.total.failures, excused.rounds), (0, 0, 1));
        assert!(silent.open.len() <= 21 + WITNESSES);
        for visits in 1..=3 {
            visit(&mut choosy, usize::MAX, |serial| {
                if serial < 40 && serial % 2 == 0 { Outcome::Late } else { Outcome::Passed }
            });
            assert_eq!(choosy.condemned, visits == 3);
        }
    }

    #[test]
    fn a_round_without_the_manifest_condemns() {
        for (copies, state) in [(0, State::Failed), (1, State::Suspect), (2, State::Healthy)] {
            let mut evidence = Evidence { score: -14.0, began: Some(NOW.wall), ..certified() };
            evidence.close_round(copies, &rules());
            assert_eq!(evidence.state(NOW.wall, true), state);
        }
    }

    #[test]
    fn a_certificate_lapses_after_two_periods_or_if_the_clock_goes_back() {
        let evidence = certified();
        assert_eq!(evidence.state(NOW.wall.plus(48 * HOUR), true), State::Healthy);
        assert_eq!(evidence.state(NOW.wall.plus(49 * HOUR), true), State::Unproven);
        assert_eq!(evidence.state(NOW.wall.minus(HOUR), true), State::Unproven);
        assert!(!evidence.is_overdue(Now { wall: NOW.wall.plus(999 * HOUR), ..NOW }, 72 * HOUR));
    }

    fn after(hours: u32) -> Now {
        Now { wall: NOW.wall.plus(hours * HOUR), watched: hours * HOUR }
    }

    /// Passes up to `most` challenges at `now`, and gives how many there were.
    fn pass(evidence: &mut Evidence, most: usize, now: Now) -> usize {
        let sent =
            evidence.draw(most, now, &rules(), |_, count| vec![(Id([0; 16]), 0, None); count]);
        let outcomes = Vec::from_iter(sent.iter().map(|open| (open.serial, Outcome::Passed)));
        evidence.settle(&outcomes, &rules());
        sent.len()
    }

    #[test]
    fn a_round_that_ends_late_moves_neither_the_date_nor_the_lapse_nor_the_grace() {
        let mut evidence = Evidence::new(NOW);
        pass(&mut evidence, 20, after(1));
        pass(&mut evidence, 1, after(40));
        evidence.close_round(2, &rules());

        assert_eq!(evidence.certificate.unwrap().at, after(1).wall);
        assert_eq!(evidence.state(after(49).wall, true), State::Healthy);
        assert_eq!(evidence.state(after(50).wall, true), State::Unproven);
        assert!(evidence.is_overdue(after(74), 72 * HOUR));
    }

    #[test]
    fn passes_go_stale_while_the_proof_of_the_manifest_is_held_back() {
        let mut evidence = Evidence::new(NOW);
        assert_eq!(pass(&mut evidence, usize::MAX, NOW), 21);
        assert_eq!(pass(&mut evidence, usize::MAX, after(12)), 0);
        assert_eq!(pass(&mut evidence, 1, after(13)), 1);
        assert_eq!(evidence.close_round(2, &rules()), []);
    }

    #[test]
    fn answers_that_were_saved_up_earn_no_certificate() {
        let mut evidence = Evidence::new(NOW);
        visit(&mut evidence, usize::MAX, |_| Outcome::Excused);
        evidence.restart_round();
        visit(&mut evidence, usize::MAX, |_| Outcome::Passed);
        assert_eq!(
            (evidence.total.challenges, evidence.score, evidence.certificate),
            (21, 0.0, None)
        );
    }

    #[test]
    fn old_passes_do_not_count_towards_a_new_certificate() {
        let mut evidence = Evidence::new(NOW);
        visit(&mut evidence, 20, |_| Outcome::Passed);
        let later = Now { wall: NOW.wall.plus(100 * HOUR), ..NOW };
        assert_eq!(
            evidence
                .draw(99, later, &rules(), |_, count| vec![(Id([0; 16]), 0, None); count])
                .len(),
            21
        );
    }
}
