//! A year of a fleet under rot, lies, stalls, outages, restarts and clock jumps, from a seed.
//!
//! The evidence, the schedule, the plan, the placement and the incidents' machines are the real
//! ones. The world is a model: a replica is its share of damaged blocks, and it answers as that
//! share implies. The decisions learn of the world only through the outcomes of challenges and steps.

mod audits;
mod incidents;
mod invariants;
mod world;

use std::ops::Range;

use world::{DAY, HOUR, Tally, World};

use crate::plan::is_cut_off;

impl World {
    /// One hour of the auditor's running.
    fn watch(&mut self) {
        self.audit_for_an_hour();
        if !is_cut_off(&self.nodes) {
            self.watched += HOUR;
        }

        for volume in 0..self.volumes.len() {
            self.coordinate(volume);
        }
    }

    /// One hour with the auditor down. All that a restart keeps is what the catalog holds.
    fn sleep(&mut self) {
        self.time += HOUR;
        self.incidents.clear();

        for copy in &mut self.copies {
            let stored = serde_json::to_value(&copy.evidence).unwrap();
            copy.evidence = serde_json::from_value(stored).unwrap();
        }
    }

    fn live(mut self) -> Tally {
        while self.time < 400 * DAY {
            if self.time < 365 * DAY {
                self.misbehave();
            }

            let is_watching = self.down_until <= self.time;
            if is_watching {
                self.watch();
            } else {
                self.sleep();
            }

            let watched_hours = u64::from(is_watching);
            self.check_replicas(watched_hours);
            self.check_volumes(watched_hours);
        }

        self.check_calm();
        self.tally
    }
}

fn simulate(seeds: Range<u64>) {
    let mut all = Tally::default();
    for seed in seeds.clone() {
        let Ok(tally) = std::panic::catch_unwind(|| World::new(seed).live()) else {
            panic!("seed {seed} failed")
        };
        all.replaced += tally.replaced;
        all.mended += tally.mended;
        all.condemned += tally.condemned;
        all.paused += tally.paused;
    }

    println!("seeds {seeds:?}: {all:?}");
    let fewest = all
        .replaced
        .min(all.mended)
        .min(all.condemned)
        .min(all.paused);
    assert!(fewest > seeds.end - seeds.start, "too calm: {all:?}");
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
