//! The model of a fleet, and the ways in which it misbehaves.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use por::{Scheme, Seed, Stream, bounds};
use proto::Id;
use snapshot::Time;

use crate::evidence::Evidence;
use crate::fixtures;
use crate::incident::Machine;
use crate::keeping::Held;
use crate::node::Node;
use crate::plan::Review;
use crate::policy::{Now, Policy, Rules};
use crate::replica::Replica;
use crate::volume::Volume;

pub(super) const HOUR: u64 = 3_600_000;
pub(super) const DAY: u64 = 24 * HOUR;
pub(super) const NODES: usize = 6;

/// What a node really does.
#[derive(Clone, Default)]
pub(super) struct Host {
    off_until: u64,
    cheats_until: u64,
    pub(super) cheat: Cheat,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Cheat {
    /// Of the challenges that it fails.
    pub(super) share: f64,
    /// It hides them by stalling.
    pub(super) stalls: bool,
}

/// A replica as it really is, and as it is known.
pub(super) struct Simulated {
    pub(super) replica: Replica,
    pub(super) evidence: Evidence,
    pub(super) host: usize,
    pub(super) damage: f64,
    /// It has been damaged, or its node has cheated.
    pub(super) tainted: bool,
    pub(super) due: u64,
    /// Watched hours since it became unrecoverable.
    pub(super) hopeless_hours: u64,
    /// Hours unheard since its last certificate.
    pub(super) unheard_hours: u64,
}

pub(super) struct World {
    pub(super) chance: Stream,
    pub(super) time: u64,
    skew: i64,
    pub(super) watched: u64,
    pub(super) down_until: u64,
    cut_until: u64,
    pub(super) policy: Policy,
    pub(super) rules: Rules,
    pub(super) tolerated: f64,
    pub(super) hosts: Vec<Host>,
    pub(super) nodes: Vec<Node>,
    pub(super) volumes: Vec<Volume>,
    pub(super) copies: Vec<Simulated>,
    /// By volume: the incidents that are paused.
    pub(super) incidents: HashMap<usize, Box<dyn Machine>>,
    /// The volumes that have a rescue file.
    pub(super) rescued: HashSet<usize>,
    /// By volume: the hours for which it has been short of good replicas while repair was possible.
    pub(super) exposure: Vec<u64>,
    pub(super) tally: Tally,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    pub(super) replaced: u64,
    pub(super) mended: u64,
    pub(super) condemned: u64,
    pub(super) paused: u64,
}

impl World {
    pub(super) fn new(seed: u64) -> World {
        let policy = Policy::default();
        let volumes = vec![fixtures::volume(0, 2), fixtures::volume(1, 3)];
        let geometry = volumes[0].geometry;
        let node = |number: u8| fixtures::node(number, &format!("p{}", number / 2));

        let mut world = World {
            chance: Stream::new(&Seed([0; 32]).child(seed)),
            time: 0,
            skew: 1 << 40,
            watched: 0,
            down_until: 0,
            cut_until: 0,
            rules: policy.rules(Scheme::SW, geometry),
            policy,
            tolerated: bounds::tolerated_damage(geometry, bounds::Damage::Located),
            hosts: vec![Host::default(); NODES],
            nodes: (0..NODES as u8).map(node).collect(),
            exposure: vec![0; volumes.len()],
            volumes,
            copies: Vec::new(),
            incidents: HashMap::new(),
            rescued: HashSet::new(),
            tally: Tally::default(),
        };

        for (volume, host) in [(0, 0), (0, 2), (1, 1), (1, 3), (1, 4)] {
            world.add_copy(volume, host, None);
        }
        world
    }

    pub(super) fn now(&self) -> Now {
        Now {
            wall: Time(self.time as i64 + self.skew),
            watched: Duration::from_millis(self.watched),
        }
    }

    pub(super) fn is_on(&self, host: usize) -> bool {
        self.hosts[host].off_until <= self.time && self.cut_until <= self.time
    }

    pub(super) fn cheats(&self, host: usize) -> bool {
        self.hosts[host].cheats_until > self.time
    }

    pub(super) fn is_recoverable(&self, copy: &Simulated) -> bool {
        copy.damage <= self.tolerated
    }

    pub(super) fn copies_of(&self, volume: usize) -> impl Iterator<Item = &Simulated> {
        self.copies
            .iter()
            .filter(move |copy| copy.replica.volume == self.volumes[volume].id)
    }

    pub(super) fn index_of(&self, replica: Id) -> usize {
        self.copies
            .iter()
            .position(|copy| copy.replica.id == replica)
            .unwrap()
    }

    pub(super) fn has_source(&self, volume: usize) -> bool {
        let can_serve = |copy: &Simulated| self.is_on(copy.host) && self.is_recoverable(copy);
        self.rescued.contains(&volume) || self.copies_of(volume).any(can_serve)
    }

    pub(super) fn review(&self, volume: usize) -> Review<'_> {
        let held = self.copies_of(volume).map(|copy| Held {
            replica: &copy.replica,
            evidence: &copy.evidence,
            node: &self.nodes[copy.host],
        });

        Review {
            volume: &self.volumes[volume],
            held: held.collect(),
            now: self.now(),
            grace: self.policy.grace(),
            has_reserve: false,
            awaited: Vec::new(),
        }
    }

    pub(super) fn add_copy(&mut self, volume: usize, host: usize, replaces: Option<Id>) -> Id {
        let id = Id(self.chance.array());
        let replica = Replica {
            id,
            volume: self.volumes[volume].id,
            node: self.nodes[host].id,
            replaces,
            share: None,
            resealings: Vec::new(),
        };

        self.copies.push(Simulated {
            replica,
            evidence: Evidence::new(self.now()),
            host,
            damage: 0.0,
            tainted: false,
            due: self.time,
            hopeless_hours: 0,
            unheard_hours: 0,
        });
        id
    }

    /// True about once in so many `days` of hourly calls.
    fn once_in(&mut self, days: u64) -> bool {
        self.chance.below(24 * days) == 0
    }

    pub(super) fn misbehave(&mut self) {
        for host in 0..NODES {
            self.let_host_misbehave(host);
        }

        for index in 0..self.copies.len() {
            if self.once_in(120) {
                let rot = [0.001, 0.01, 0.03, 0.9][self.chance.below(4) as usize];
                self.copies[index].damage += rot;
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

    fn let_host_misbehave(&mut self, host: usize) {
        let lasting = self.chance.below(8 * DAY);

        // Brief outages are flapping; long ones outlast the grace.
        if self.once_in(4) {
            let outage = if self.chance.below(20) == 0 {
                lasting
            } else {
                lasting / 64
            };
            self.hosts[host].off_until = self.hosts[host].off_until.max(self.time + outage);
        }

        if self.once_in(400) {
            let share = 0.2 + 0.8 * self.chance.unit();
            let stalls = self.chance.below(2) == 0;
            self.hosts[host].cheat = Cheat { share, stalls };
            self.hosts[host].cheats_until = self.time + 3 * lasting;
        }
    }
}
