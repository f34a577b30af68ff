//! Plays the verifiers, and the nodes' answers.

use por::{Seed, Stream};
use proto::Id;

use super::world::{Cheat, HOUR, NODES, Simulated, World};
use crate::evidence::{Evidence, Hindrance, Open, Outcome, Settled, Unspent};
use crate::node::Condemnation;
use crate::schedule;

/// So many hindered visits in a row make the pauses as long as they get.
const MANY_ATTEMPTS: u32 = 9;

impl World {
    pub(super) fn audit_for_an_hour(&mut self) {
        let end = self.time + HOUR;
        for host in 0..NODES {
            self.greet(host);
        }

        let now = self.now();
        for copy in &mut self.copies {
            if schedule::next(&copy.evidence, now, &self.rules, MANY_ATTEMPTS, 0.0).hurried {
                copy.due = copy.due.min(self.time);
            }
        }

        while let Some(index) = self.next_due(end) {
            self.time = self.time.max(self.copies[index].due);
            self.visit(index);
        }
        self.time = end;
    }

    pub(super) fn round(&mut self, index: usize) {
        let rounds = self.copies[index].evidence.rounds;
        for _ in 0..12 {
            if self.copies[index].evidence.rounds == rounds {
                self.visit(index);
            }
        }
    }

    fn greet(&mut self, host: usize) {
        self.nodes[host].contact.trouble = (!self.is_on(host)).then(String::new);
    }

    fn next_due(&self, before: u64) -> Option<usize> {
        let due = (0..self.copies.len()).filter(|&index| self.copies[index].due < before);
        due.min_by_key(|&index| self.copies[index].due)
    }

    /// What a node does with a challenge is settled by the challenge, so asking again changes nothing.
    fn answer(&self, copy: &Simulated, open: &Open) -> Outcome {
        if !self.is_on(copy.host) {
            return Outcome::Excused;
        }

        let cheat = if self.cheats(copy.host) {
            self.hosts[copy.host].cheat
        } else {
            Cheat::default()
        };
        let passes = (1.0 - copy.damage.min(1.0)).powi(32) * (1.0 - cheat.share);
        let luck = || {
            let seed = Seed([open.batch.0, [0; 16]].concat().try_into().unwrap());
            Stream::new(&seed.child(open.index.into())).unit()
        };

        if passes == 1.0 || luck() < passes {
            Outcome::Passed
        } else if cheat.stalls {
            Outcome::Late
        } else {
            Outcome::Failed("wrong")
        }
    }

    fn challenge(&mut self, index: usize, evidence: &mut Evidence) {
        let now = self.now();
        let batch = Id(self.chance.array());
        let is_hurried = schedule::next(evidence, now, &self.rules, 0, 0.0).hurried;
        let most = if is_hurried { usize::MAX } else { 1 };

        let sent = evidence.draw(most, now, &self.rules, |_, count| {
            (0..count as u32)
                .map(|index| Unspent {
                    batch,
                    index,
                    expected: None,
                })
                .collect()
        });
        let copy = &self.copies[index];
        let settle = |open: &Open| Settled {
            serial: open.serial,
            outcome: self.answer(copy, open),
        };
        evidence.settle(&Vec::from_iter(sent.iter().map(settle)), &self.rules);
    }

    fn visit(&mut self, index: usize) {
        let host = self.copies[index].host;
        let mut evidence = std::mem::take(&mut self.copies[index].evidence);
        let was_condemned = evidence.condemned;

        self.challenge(index, &mut evidence);
        let mut is_certified = false;
        if self.is_on(host) {
            is_certified = !evidence.close_round(2, &self.rules).is_empty();
            evidence.hindrance = evidence.has_unanswered().then_some(Hindrance::Late);
        } else {
            evidence.hindrance = Some(Hindrance::Unreachable);
        }

        self.greet(host);
        if evidence.condemned && !was_condemned {
            self.nodes[host].condemned = Some(Condemnation {
                counts: evidence.total,
                epsilon: None,
            });
            self.tally.condemned += 1;
        }

        // Retries while a node is away are spaced out here, only to keep the simulation quick.
        let next = schedule::next(
            &evidence,
            self.now(),
            &self.rules,
            MANY_ATTEMPTS,
            self.chance.unit(),
        );
        let shortest = if evidence.hindrance.is_some() {
            HOUR / 2
        } else {
            1
        };
        let cheats = self.cheats(host);

        let copy = &mut self.copies[index];
        copy.tainted |= cheats;
        if is_certified {
            copy.unheard_hours = 0;
        }
        let is_accused = evidence.damaged || evidence.is_failed();
        assert!(copy.tainted || !is_accused, "an honest node was accused");

        copy.due = self.time + shortest.max(next.after.as_millis() as u64);
        copy.evidence = evidence;
    }
}
