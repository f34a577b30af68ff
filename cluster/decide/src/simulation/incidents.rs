//! Plays the coordinators: drives the real machines, and carries their steps out in the model.

use std::collections::HashMap;

use common::{Error, Fault, FleetFault, Result};
use proto::Id;
use snapshot::ArchiveState;

use super::world::{Simulated, World};
use crate::incident;
use crate::incident::{Machine, Report, Situation, Step};
use crate::ladder::{Climbed, Method, Rung};
use crate::plan::Target;

/// After one step in so many, an incident pauses for an hour while the world goes on.
const PAUSES: u64 = 8;

impl World {
    /// Goes on with the volume's incident, or opens one if it needs that.
    pub(super) fn coordinate(&mut self, volume: usize) {
        let Some(mut machine) = self.incidents.remove(&volume).or_else(|| self.open(volume)) else {
            return;
        };

        loop {
            let situation = Situation {
                review: self.review(volume),
                nodes: &self.nodes,
                stored: &HashMap::new(),
                is_rescued: self.rescued.contains(&volume),
                is_exposed: false,
            };
            match machine.next(Some(&situation)) {
                Step::Close(Err(error)) if error.fault == Fault::Bug => panic!("{error}"),
                Step::Close(_) => return,
                step => machine.record(self.perform(volume, step)),
            }

            if self.chance.below(PAUSES) == 0 {
                self.tally.paused += 1;
                self.incidents.insert(volume, machine);
                return;
            }
        }
    }

    fn open(&self, volume: usize) -> Option<Box<dyn Machine>> {
        let needs = self
            .review(volume)
            .needs(&self.nodes, self.rescued.contains(&volume));
        needs
            .first()
            .map(|need| incident::begin(need.task, need.volume))
    }

    fn perform(&mut self, volume: usize, step: Step) -> Result<Report> {
        match step {
            Step::Climb(rung) => return self.climb(volume, rung),
            Step::Place { target, .. } => return Ok(self.place(volume, &target)),
            Step::Mend(replica) => return self.mend(volume, self.index_of(replica)),
            Step::Certify(replica) => self.round(self.index_of(replica)),
            Step::Rescue => drop(self.rescued.insert(volume)),
            Step::Withdraw(replica) => drop(self.delete(volume, replica)),
            Step::Retire => self.retire(volume),
            Step::WriteOff { replica, why } => {
                let index = self.index_of(replica);
                self.copies[index].evidence.write_off(&why);
            }
            Step::Recode { .. } | Step::TakeOver | Step::Refill(_) | Step::Close(_) => {
                panic!("{step:?} has no cause in this world")
            }
        }
        Ok(Report::Done)
    }

    /// Damage needs decoding, and a node that cheats needs extraction.
    fn climb(&self, volume: usize, rung: Rung) -> Result<Report> {
        let yields = |copy: &Simulated| match rung {
            _ if !self.is_on(copy.host) || !self.is_recoverable(copy) => false,
            Rung::Read => copy.damage == 0.0 && !self.cheats(copy.host),
            Rung::Decode => !self.cheats(copy.host),
            Rung::Extract => true,
        };

        if self.rescued.contains(&volume) || self.copies_of(volume).any(yields) {
            Ok(Report::Climbed(Climbed::Whole(Method::default())))
        } else if rung == Rung::Extract {
            Err(Error::new(FleetFault::OutOfSight, "no replica yields it"))
        } else {
            Ok(Report::Climbed(Climbed::Lacking))
        }
    }

    fn place(&mut self, volume: usize, target: &Target) -> Report {
        let host = self
            .nodes
            .iter()
            .position(|node| node.id == target.node.id)
            .unwrap();
        if !self.is_on(host) {
            return Report::NotPlaced(None);
        }
        Report::Placed(self.add_copy(volume, host, target.replaces))
    }

    fn mend(&mut self, volume: usize, index: usize) -> Result<Report> {
        if !self.is_on(self.copies[index].host) || !self.has_source(volume) {
            return Err(Error::new(
                FleetFault::OutOfSight,
                "it cannot be mended just now",
            ));
        }
        let copy = &mut self.copies[index];
        if copy.damage > self.tolerated / 2.0 {
            return Ok(Report::Hopeless("too much of it is damaged".into()));
        }

        copy.damage = 0.0;
        copy.evidence.mended();
        self.tally.mended += 1;
        Ok(Report::Mended("patched it".into()))
    }

    fn retire(&mut self, volume: usize) {
        let retirable = self.review(volume).retirable();
        for replica in Vec::from_iter(retirable.iter().map(|held| held.replica.id)) {
            let gone = self.delete(volume, replica);
            self.check_retired(volume, &gone);
            self.tally.replaced += 1;
        }

        if self.review(volume).standing(false) == ArchiveState::Safe {
            self.rescued.remove(&volume);
        }
    }

    fn delete(&mut self, volume: usize, replica: Id) -> Simulated {
        let has_a_good_one = |world: &World| {
            let mut copies = world.copies_of(volume);
            world.rescued.contains(&volume) || copies.any(|copy| world.is_recoverable(copy))
        };

        let had_one = has_a_good_one(self);
        let gone = self.copies.remove(self.index_of(replica));
        assert!(
            !had_one || has_a_good_one(self),
            "the last good replica was deleted"
        );
        gone
    }
}
