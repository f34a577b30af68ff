//! A year of a fleet under rot, lies, stalls, outages, restarts and clock jumps, from a seed.
//!
//! The evidence, the schedule, the plan and the placement are the real ones. The world is a
//! model: a replica is its share of damaged blocks, and it answers as that share implies. The
//! decisions learn of the world only through the outcomes of challenges.

use std::collections::HashMap;
use std::time::Duration;

use por::{Digest, Geometry, Key, Scheme, Seed, Stream, bounds};
use proto::Id;
use snapshot::{ArchiveState, State, Time};

use crate::evidence::{Evidence, Hindrance, Outcome, Settled, Unspent};
use crate::keeping::{Held, Way};
use crate::node::{Condemnation, Node};
use crate::plan::{Review, Target, Task, is_cut_off};
use crate::replica::Replica;
use crate::rules::{Now, Policy, Rules};
use crate::schedule;
use crate::volume::Volume;

const HOUR: u64 = 3_600_000;
const DAY: u64 = 24 * HOUR;
const NODES: usize = 6;

#[derive(Clone, Default)]
struct Machine {
    off_until: u64,
    cheats_until: u64,
    /// The share of challenges that it fails while it cheats, and whether it hides them by stalling.
    cheat: (f64, bool),
}

struct Copy {
    replica: Replica,
    evidence: Evidence,
    machine: usize,
    damage: f64,
    /// It has been damaged, or its node has cheated.
    tainted: bool,
    due: u64,
    /// Watched hours since it became unrecoverable, and hours unheard since its last certificate.
    hopeless_hours: u64,
    unheard_hours: u64,
}

struct World {
    chance: Stream,
    time: u64,
    skew: i64,
    watched: u64,
    down_until: u64,
    cut_until: u64,
    policy: Policy,
    rules: Rules,
    tolerated: f64,
    machines: Vec<Machine>,
    nodes: Vec<Node>,
    volumes: Vec<Volume>,
    copies: Vec<Copy>,
    /// For each volume, the hours for which it has been short of good replicas while repair was possible.
    exposure: Vec<u64>,
    tally: Tally,
}

#[derive(Debug, Default)]
struct Tally {
    replaced: u32,
    mended: u32,
    condemned: u32,
}

impl World {
    fn new(seed: u64) -> World {
        let (policy, geometry) = (Policy::default(), Geometry::new(1 << 30));
        let volume = |number: u8| {
            let (id, hash) = (Id([number; 16]), Digest::from(&Key::new([0; 32]).hasher()));
            Volume {
                id,
                archive: "a".into(),
                number: number.into(),
                geometry,
                hash,
                scheme: Scheme::SW,
                copies: 2 + number,
                way: Way::Copies,
                stands_for: Vec::new(),
                generation: 0,
            }
        };
        let mut world = World {
            chance: Stream::new(&Seed([0; 32]).child(seed)),
            time: 0,
            skew: 1 << 40,
            watched: 0,
            down_until: 0,
            cut_until: 0,
            rules: policy.rules(Scheme::SW, geometry),
            policy,
            tolerated: bounds::tolerated_damage(geometry, true),
            machines: vec![Machine::default(); NODES],
            nodes: (0..NODES as u8)
                .map(|number| crate::fixtures::node(number, &format!("p{}", number / 2)))
                .collect(),
            volumes: vec![volume(0), volume(1)],
            copies: Vec::new(),
            exposure: vec![0; 2],
            tally: Tally::default(),
        };
        [(0, 0), (0, 2), (1, 1), (1, 3), (1, 4)]
            .into_iter()
            .for_each(|(volume, machine)| world.place(volume, machine, None));
        world
    }

    fn now(&self) -> Now {
        Now {
            wall: Time(self.time as i64 + self.skew),
            watched: Duration::from_millis(self.watched),
        }
    }

    /// True about once in so many `days` of hourly calls.
    fn once_in(&mut self, days: u64) -> bool {
        self.chance.below(24 * days) == 0
    }

    fn is_on(&self, machine: usize) -> bool {
        self.machines[machine].off_until <= self.time && self.cut_until <= self.time
    }

    fn cheats(&self, machine: usize) -> bool {
        self.machines[machine].cheats_until > self.time
    }

    fn is_recoverable(&self, copy: &Copy) -> bool {
        copy.damage <= self.tolerated
    }

    fn of(&self, volume: usize) -> impl Iterator<Item = &Copy> {
        self.copies.iter().filter(move |copy| copy.replica.volume == self.volumes[volume].id)
    }

    fn review(&self, volume: usize) -> Review<'_> {
        let held = self.of(volume).map(|copy| Held {
            replica: &copy.replica,
            evidence: &copy.evidence,
            node: &self.nodes[copy.machine],
        });
        Review {
            volume: &self.volumes[volume],
            held: held.collect(),
            now: self.now(),
            grace: self.policy.grace(),
            has_reserve: false,
        }
    }

    fn place(&mut self, volume: usize, machine: usize, replaces: Option<Id>) {
        let replica = Replica {
            id: Id(self.chance.array()),
            volume: self.volumes[volume].id,
            node: self.nodes[machine].id,
            replaces,
            share: None,
        };
        let evidence = Evidence::new(self.now());
        self.copies.push(Copy {
            replica,
            evidence,
            machine,
            damage: 0.0,
            tainted: false,
            due: self.time,
            hopeless_hours: 0,
            unheard_hours: 0,
        });
    }

    fn misbehave(&mut self) {
        for machine in 0..NODES {
            let (time, lasting) = (self.time, self.chance.below(8 * DAY));
            // Brief outages are flapping; long ones outlast the grace.
            if self.once_in(4) {
                let until = time + if self.chance.below(20) == 0 { lasting } else { lasting / 64 };
                self.machines[machine].off_until = until.max(self.machines[machine].off_until);
            }
            if self.once_in(400) {
                self.machines[machine].cheat =
                    (0.2 + 0.8 * self.chance.unit(), self.chance.below(2) == 0);
                self.machines[machine].cheats_until = time + 3 * lasting;
            }
        }
        for index in 0..self.copies.len() {
            if self.once_in(120) {
                self.copies[index].damage +=
                    [0.001, 0.01, 0.03, 0.9][self.chance.below(4) as usize];
                self.copies[index].tainted = true;
            }
        }
        if self.once_in(40) {
            self.down_until = self.time + self.chance.below(6 * DAY);
        }
        if self.once_in(100) {
            self.cut_until = self.time + self.chance.below(6 * DAY);
        }
        if self.once_in(60) {
            self.skew += self.chance.below(20 * DAY) as i64 - 10 * DAY as i64;
        }
    }

    /// What a node does with a challenge is settled by the challenge, so asking again changes nothing.
    fn answer(&self, copy: &Copy, batch: Id, index: u32) -> Outcome {
        let (share, stalls) = if self.cheats(copy.machine) {
            self.machines[copy.machine].cheat
        } else {
            (0.0, false)
        };
        let passes = (1.0 - copy.damage.min(1.0)).powi(32) * (1.0 - share);
        let luck = || {
            Stream::new(&Seed([batch.0, [0; 16]].concat().try_into().unwrap()).child(index.into()))
                .unit()
        };
        match passes == 1.0 || luck() < passes {
            _ if !self.is_on(copy.machine) => Outcome::Excused,
            true => Outcome::Passed,
            false if stalls => Outcome::Late,
            false => Outcome::Failed("wrong"),
        }
    }

    fn visit(&mut self, index: usize) {
        let (now, rules, batch) = (self.now(), self.rules, Id(self.chance.array()));
        let mut evidence = std::mem::take(&mut self.copies[index].evidence);
        let most =
            if schedule::next(&evidence, now, &rules, 0, 0.0).hurried { usize::MAX } else { 1 };
        let sent = evidence.draw(most, now, &rules, |_, count| {
            (0..count as u32).map(|index| Unspent { batch, index, expected: None }).collect()
        });
        let outcomes = Vec::from_iter(sent.iter().map(|open| Settled {
            serial: open.serial,
            outcome: self.answer(&self.copies[index], open.batch, open.index),
        }));
        let (machine, was_condemned) = (self.copies[index].machine, evidence.condemned);
        let (on, cheats) = (self.is_on(machine), self.cheats(machine));
        evidence.settle(&outcomes, &rules);
        let certified = on && !evidence.close_round(2, &rules).is_empty();
        evidence.hindrance = if on {
            evidence.has_unanswered().then_some(Hindrance::Late)
        } else {
            Some(Hindrance::Unreachable)
        };
        self.nodes[machine].contact.trouble = (!on).then(String::new);
        if evidence.condemned && !was_condemned {
            self.nodes[machine].condemned =
                Some(Condemnation { counts: evidence.total, epsilon: None });
            self.tally.condemned += 1;
        }
        let pause =
            schedule::next(&evidence, now, &rules, 9, self.chance.unit()).after.as_millis() as u64;
        let copy = &mut self.copies[index];
        copy.tainted |= cheats;
        copy.unheard_hours = if certified { 0 } else { copy.unheard_hours };
        assert!(
            copy.tainted || !evidence.damaged && !evidence.is_failed(),
            "an honest node was accused"
        );
        // Retries while a node is away are spaced out here, only to keep the simulation quick.
        (copy.due, copy.evidence) = (
            self.time + pause.max(if evidence.hindrance.is_some() { HOUR / 2 } else { 1 }),
            evidence,
        );
    }

    fn round(&mut self, index: usize) {
        let rounds = self.copies[index].evidence.rounds;
        for _ in 0..12 {
            if self.copies[index].evidence.rounds == rounds {
                self.visit(index);
            }
        }
    }

    fn has_source(&self, volume: usize) -> bool {
        self.of(volume).any(|copy| self.is_on(copy.machine) && self.is_recoverable(copy))
    }

    fn delete(&mut self, volume: usize, id: Id) {
        let could = self.of(volume).any(|copy| self.is_recoverable(copy));
        let gone =
            self.copies.remove(self.copies.iter().position(|copy| copy.replica.id == id).unwrap());
        assert!(
            !could || self.of(volume).any(|copy| self.is_recoverable(copy)),
            "the last good replica was deleted"
        );
        self.tally.replaced += 1;
        let surplus = self.review(volume).missing() == 0
            && !gone.evidence.is_overdue(self.now(), self.policy.grace());
        assert!(
            gone.tainted || surplus || gone.unheard_hours >= 24,
            "a good replica was moved after {} hours",
            gone.unheard_hours
        );
    }

    fn replace(&mut self, volume: usize) {
        let mut tried = Vec::new();
        while let Some(Target { node, replaces }) = self
            .review(volume)
            .target(&self.nodes, &tried, &HashMap::new())
            .filter(|_| self.has_source(volume))
        {
            let machine = self.nodes.iter().position(|known| known.id == node.id).unwrap();
            tried.push(node.id);
            if self.is_on(machine) {
                self.place(volume, machine, replaces);
                self.round(self.copies.len() - 1);
                self.copies.pop_if(|copy| copy.evidence.is_failed());
            }
        }
        let retirable =
            Vec::from_iter(self.review(volume).retirable().iter().map(|held| held.replica.id));
        retirable.into_iter().for_each(|id| self.delete(volume, id));
    }

    fn mend(&mut self, volume: usize, id: Id) {
        let index = self.copies.iter().position(|copy| copy.replica.id == id).unwrap();
        if self.is_on(self.copies[index].machine) && self.has_source(volume) {
            if self.copies[index].damage <= self.tolerated / 2.0 {
                self.copies[index].damage = 0.0;
                self.copies[index].evidence.mended();
                self.round(index);
                self.tally.mended += 1;
            }
            if self.copies[index].evidence.damaged {
                self.copies[index].evidence.write_off("too much");
            }
        }
    }

    /// One hour of the auditor's running.
    fn watch(&mut self) {
        let end = self.time + HOUR;
        for machine in 0..NODES {
            self.nodes[machine].contact.trouble = (!self.is_on(machine)).then(String::new);
        }
        for index in 0..self.copies.len() {
            let lapsed =
                schedule::next(&self.copies[index].evidence, self.now(), &self.rules, 9, 0.0)
                    .hurried;
            self.copies[index].due =
                self.copies[index].due.min(if lapsed { self.time } else { u64::MAX });
        }
        while let Some(index) = (0..self.copies.len())
            .filter(|&index| self.copies[index].due < end)
            .min_by_key(|&index| self.copies[index].due)
        {
            self.time = self.time.max(self.copies[index].due);
            self.visit(index);
        }
        self.time = end;
        self.watched += if is_cut_off(&self.nodes) { 0 } else { HOUR };
        for volume in 0..self.volumes.len() {
            match self.review(volume).needs(&self.nodes, false).first().map(|need| need.task) {
                Some(Task::Replace) => self.replace(volume),
                Some(Task::Mend(id)) => self.mend(volume, id),
                _ => {}
            }
        }
    }

    fn check(&mut self, watching: bool) {
        for index in 0..self.copies.len() {
            let copy = &self.copies[index];
            let (hopeless, unheard) =
                (!self.is_recoverable(copy), !self.is_on(copy.machine) || !watching);
            let healthy = copy.evidence.state(self.now().wall) == State::Healthy;
            let copy = &mut self.copies[index];
            copy.hopeless_hours =
                if hopeless { copy.hopeless_hours + u64::from(watching) } else { 0 };
            copy.unheard_hours += u64::from(unheard && watching);
            assert!(
                !healthy || copy.hopeless_hours <= 48,
                "an unrecoverable replica stayed healthy for two periods"
            );
        }
        for volume in 0..self.volumes.len() {
            let good = |machine: usize| self.is_on(machine) && !self.cheats(machine);
            let kept = self
                .of(volume)
                .filter(|copy| self.is_recoverable(copy) && good(copy.machine))
                .count();
            let room = (0..NODES).any(|machine| {
                good(machine) && self.of(volume).all(|copy| copy.machine != machine)
            });
            let intact = self.of(volume).filter(|copy| self.is_recoverable(copy)).count();
            let short = intact < usize::from(self.volumes[volume].copies) || kept == 0;
            self.exposure[volume] = if short {
                self.exposure[volume] + u64::from(watching && room && self.has_source(volume))
            } else {
                0
            };
            assert!(
                self.exposure[volume] <= 72 + 48,
                "a volume that could be repaired was left short"
            );
        }
    }

    fn live(mut self) -> Tally {
        while self.time < 400 * DAY {
            if self.time < 365 * DAY {
                self.misbehave();
            }
            let watching = self.down_until <= self.time;
            if watching {
                self.watch();
            } else {
                self.time += HOUR;
                // All that a restart keeps is what the catalog holds.
                for copy in &mut self.copies {
                    copy.evidence =
                        serde_json::from_value(serde_json::to_value(&copy.evidence).unwrap())
                            .unwrap();
                }
            }
            self.check(watching);
        }
        for volume in (0..self.volumes.len()).filter(|&volume| self.has_source(volume)) {
            let light_rot = self.of(volume).any(|copy| copy.damage > 0.0);
            assert!(
                light_rot || self.review(volume).standing(false) == ArchiveState::Safe,
                "a calm month did not make it safe"
            );
        }
        self.tally
    }
}

fn simulate(seeds: std::ops::Range<u64>) {
    let mut all = Tally::default();
    for seed in seeds.clone() {
        let Ok(tally) = std::panic::catch_unwind(|| World::new(seed).live()) else {
            panic!("seed {seed} failed")
        };
        all = Tally {
            replaced: all.replaced + tally.replaced,
            mended: all.mended + tally.mended,
            condemned: all.condemned + tally.condemned,
        };
    }
    println!("seeds {seeds:?}: {all:?}");
    assert!(
        [all.replaced, all.mended, all.condemned]
            .iter()
            .all(|&count| u64::from(count) > seeds.end - seeds.start),
        "too calm: {all:?}"
    );
}

#[test]
fn a_year_of_twenty_fleets() {
    simulate(0..20);
}

#[test]
#[ignore = "takes a minute"]
fn a_year_of_two_hundred_more_fleets() {
    simulate(20..220);
}
