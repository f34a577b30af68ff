use std::collections::HashMap;
use std::time::Duration;

use common::{Error, FleetFault, Result};
use proto::{Id, PeerId};
use snapshot::Time;

use super::begin;
use super::machine::{Report, Situation, Step};
use crate::evidence::{Certificate, Evidence};
use crate::fixtures::{node, volume};
use crate::holdings::ReplicaEntry;
use crate::keeping::Held;
use crate::ladder::{Climbed, Method, Rung};
use crate::node::Node;
use crate::plan::{Review, Task};
use crate::policy::Now;
use crate::replica::Replica;
use crate::volume::Volume;

const NOW: Now = Now {
    wall: Time(1 << 40),
    watched: Duration::ZERO,
};
const OLD: Id = Id([0; 16]);
const STAND_IN: Id = Id([1; 16]);

/// A volume of two copies, on the first two of three nodes. The second copy has failed.
struct Fleet {
    nodes: Vec<Node>,
    replicas: Vec<ReplicaEntry>,
    is_exposed: bool,
    /// How a new replica comes out of its first round.
    newcomer: Evidence,
    /// The step that ends in an error.
    breaking: &'static str,
    steps: Vec<String>,
}

fn certified() -> Evidence {
    let mut evidence = Evidence::new(NOW);
    evidence.certificate = Some(Certificate {
        at: NOW.wall,
        lapses: NOW.wall,
    });
    evidence
}

fn failed() -> Evidence {
    let mut evidence = Evidence::new(NOW);
    evidence.write_off("on purpose");
    evidence
}

impl Fleet {
    fn new() -> Fleet {
        let mut fleet = Fleet {
            nodes: vec![node(0, "x"), node(1, "y"), node(2, "z")],
            replicas: Vec::new(),
            is_exposed: false,
            newcomer: certified(),
            breaking: "",
            steps: Vec::new(),
        };
        fleet.add(OLD, fleet.nodes[0].id, certified());
        fleet.add(OLD, fleet.nodes[1].id, failed());
        fleet
    }

    fn add(&mut self, volume: Id, node: PeerId, evidence: Evidence) -> Id {
        let id = Id([(100 + self.steps.len() * 10 + self.replicas.len()) as u8; 16]);
        let replica = Replica {
            id,
            volume,
            node,
            replaces: None,
            share: None,
            resealings: Vec::new(),
        };
        self.replicas.push(ReplicaEntry {
            replica,
            evidence,
            mark: None,
        });
        id
    }

    fn review<'a>(&'a self, volume: &'a Volume) -> Review<'a> {
        let own = self
            .replicas
            .iter()
            .filter(|entry| entry.replica.volume == volume.id);
        let held = own.map(|entry| Held {
            replica: &entry.replica,
            evidence: &entry.evidence,
            node: self
                .nodes
                .iter()
                .find(|node| node.id == entry.replica.node)
                .unwrap(),
        });
        Review {
            volume,
            held: held.collect(),
            now: NOW,
            grace: Duration::MAX,
            has_reserve: false,
            awaited: Vec::new(),
        }
    }

    fn run(&mut self, task: Task) -> Result<String> {
        let mut machine = begin(task, OLD);
        loop {
            let subject = volume(machine.subject().0[0], 2);
            let situation = Situation {
                review: self.review(&subject),
                nodes: &self.nodes,
                stored: &HashMap::new(),
                is_rescued: self.steps.iter().any(|step| step == "rescue"),
                is_exposed: self.is_exposed,
            };

            match machine.next(Some(&situation)) {
                Step::Close(outcome) => return outcome,
                step => machine.record(self.perform(step, &subject)),
            }
        }
    }

    fn perform(&mut self, step: Step, subject: &Volume) -> Result<Report> {
        let name = match &step {
            Step::Climb(rung) => format!("{rung:?}"),
            Step::Place { target, .. } => format!("place on {}", target.node.name),
            Step::Withdraw(STAND_IN) => "withdraw the stand-in".into(),
            other => format!("{other:?}")
                .chars()
                .take_while(char::is_ascii_alphabetic)
                .collect(),
        };
        self.steps.push(name.to_lowercase());
        if name.to_lowercase() == self.breaking {
            return Err(Error::interrupted());
        }

        Ok(match step {
            Step::Climb(Rung::Extract) => Report::Climbed(Climbed::Whole(Method::Extract)),
            Step::Climb(_) => Report::Climbed(Climbed::Lacking),
            Step::Recode { .. } => Report::Recoded(STAND_IN),
            Step::Place { target, .. } => {
                Report::Placed(self.add(subject.id, target.node.id, self.newcomer.clone()))
            }
            Step::Rescue => Report::Rescued("rescue".into()),
            Step::Withdraw(id) => {
                self.replicas.retain(|entry| entry.replica.id != id);
                Report::Done
            }
            Step::Retire => {
                let retirable = self.review(subject).retirable();
                let ids = Vec::from_iter(retirable.iter().map(|held| held.replica.id));
                self.replicas
                    .retain(|entry| !ids.contains(&entry.replica.id));
                Report::Retired(Vec::new())
            }
            Step::Mend(_) => Report::Mended("patched 1 blocks".into()),
            _ => Report::Done,
        })
    }

    /// Those after the volume was got back.
    fn later_steps(&self) -> String {
        self.steps[3..].join(", ")
    }
}

#[test]
fn a_replacement_is_certified_before_anything_is_retired() {
    let mut fleet = Fleet::new();
    assert_eq!(
        fleet.run(Task::Replace).unwrap(),
        "placed a new replica on \"n2\""
    );
    assert_eq!(
        fleet.steps,
        [
            "read",
            "decode",
            "extract",
            "place on n2",
            "certify",
            "retire"
        ]
    );
}

#[test]
fn the_last_data_is_rescued_before_a_failed_newcomer_is_withdrawn() {
    let mut fleet = Fleet {
        newcomer: failed(),
        ..Fleet::new()
    };
    fleet.nodes.pop();
    fleet.replicas.remove(0);

    let error = fleet.run(Task::Replace).unwrap_err();
    assert_eq!(error.fault, FleetFault::NotStored(None).into());
    assert_eq!(
        fleet.later_steps(),
        "place on n0, certify, rescue, withdraw, place on n1, certify, withdraw, retire"
    );
}

#[test]
fn an_exposed_volume_is_coded_anew_and_kept_off_the_node_that_failed() {
    let mut fleet = Fleet {
        is_exposed: true,
        ..Fleet::new()
    };
    assert!(
        fleet
            .run(Task::Replace)
            .unwrap()
            .ends_with("it has a new layout")
    );
    assert_eq!(
        fleet.later_steps(),
        "recode, place on n0, certify, place on n2, certify, takeover, retire"
    );
}

#[test]
fn an_error_takes_a_stand_in_back_unless_it_may_be_serving() {
    for (breaking, last_step) in [
        ("place on n2", "withdraw the stand-in"),
        ("takeover", "takeover"),
    ] {
        let mut fleet = Fleet {
            is_exposed: true,
            breaking,
            ..Fleet::new()
        };
        assert!(fleet.run(Task::Replace).unwrap_err().is_interrupted());
        assert_eq!(fleet.steps.last().unwrap(), last_step);
    }
}

#[test]
fn a_stand_in_that_earns_no_certificate_never_takes_over() {
    let mut fleet = Fleet {
        is_exposed: true,
        newcomer: failed(),
        ..Fleet::new()
    };
    fleet.run(Task::Replace).unwrap_err();
    assert!(
        fleet
            .later_steps()
            .ends_with("withdraw, withdraw the stand-in, retire")
    );
}

#[test]
fn a_replica_that_still_fails_after_mending_is_written_off() {
    for (index, steps) in [(0, "mend, certify"), (1, "mend, certify, writeoff")] {
        let mut fleet = Fleet::new();
        fleet
            .run(Task::Mend(fleet.replicas[index].replica.id))
            .unwrap();
        assert_eq!(fleet.steps.join(", "), steps);
    }
}
