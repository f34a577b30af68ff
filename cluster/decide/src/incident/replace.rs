//! Gives a volume its wanted replicas again: read, decode, extract, place, certify, retire.
//!
//! A drain is such an incident too. A volume whose stripes a node may have learned is not copied
//! but coded anew, as a *stand-in* that takes over once enough of it is certified.

use common::{Error, Fault, FleetFault, Result};
use proto::{Id, PeerId};
use snapshot::State;

use super::machine::{Machine, Report, Retired, Situation, Step, unexpected};
use crate::keeping::Held;
use crate::ladder::{Climbed, Rung};
use crate::node::Node;
use crate::plan::{Review, Target};

pub(super) struct Replacement {
    /// The volume that serves.
    volume: Id,
    phase: Phase,
    stand_in: Option<StandIn>,
    /// The nodes that were offered a replica.
    tried: Vec<PeerId>,
    /// What ends the incident, once the stand-in is taken back.
    failure: Option<Error>,
    /// What was done, and what could not be, in words.
    story: Vec<String>,
}

#[derive(Clone)]
enum Phase {
    Assess,
    Climb(Rung),
    /// The volume's bytes are at hand.
    ChooseLayout,
    Recoding(Preferences),
    Place,
    /// With the name of the node.
    Placing(String),
    Certify(Newcomer),
    Judge(Newcomer),
    /// A replica that `failed` is withdrawn, but not before the data is safe without it.
    Protect {
        failed: Option<Id>,
    },
    Withdraw(Id),
    FindUnproven,
    /// The replicas that still await a round, the next one last.
    Prove(Vec<Id>),
    Conclude,
}

#[derive(Clone)]
struct Newcomer {
    replica: Id,
    node: String,
}

struct StandIn {
    volume: Id,
    preferences: Preferences,
}

/// A stand-in goes where the sound replicas are, then elsewhere, and last where one has failed.
#[derive(Clone)]
struct Preferences {
    sound: Vec<PeerId>,
    holders: Vec<PeerId>,
}

impl Preferences {
    fn of(review: &Review) -> Preferences {
        let nodes_of = |held: &[Held]| Vec::from_iter(held.iter().map(|held| held.node.id));
        Preferences {
            sound: nodes_of(&review.sound()),
            holders: nodes_of(&review.held),
        }
    }
}

impl Machine for Replacement {
    fn subject(&self) -> Id {
        self.stand_in
            .as_ref()
            .map_or(self.volume, |stand_in| stand_in.volume)
    }

    fn next(&mut self, situation: Option<&Situation>) -> Step {
        loop {
            if let Some(error) = self.failure.clone() {
                return self.abandon_stand_in().unwrap_or(Step::Close(Err(error)));
            }
            let Some(situation) = situation else {
                let error = Error::new(Fault::Conflict, "the archive was removed meanwhile");
                self.failure = Some(error);
                continue;
            };

            if let Some(step) = self.advance(situation) {
                return step;
            }
        }
    }

    fn record(&mut self, report: Result<Report>) {
        if let Err(error) = report.and_then(|report| self.take(report)) {
            self.failure.get_or_insert(error);
        }
    }
}

impl Replacement {
    pub(super) fn new(volume: Id) -> Replacement {
        Replacement {
            volume,
            phase: Phase::Assess,
            stand_in: None,
            tried: Vec::new(),
            failure: None,
            story: Vec::new(),
        }
    }

    /// Moves on by one phase, and gives the step that this takes, if it takes one.
    fn advance(&mut self, situation: &Situation) -> Option<Step> {
        match self.phase.clone() {
            Phase::Assess => {
                self.assess(situation);
                None
            }
            Phase::Climb(rung) => Some(Step::Climb(rung)),
            Phase::ChooseLayout | Phase::Recoding(_) => self.choose_layout(situation),
            Phase::Place | Phase::Placing(_) => self.place(situation),
            Phase::Certify(newcomer) => {
                let step = Step::Certify(newcomer.replica);
                self.phase = Phase::Judge(newcomer);
                Some(step)
            }
            Phase::Judge(newcomer) => {
                self.judge(situation, &newcomer);
                None
            }
            Phase::Protect { failed } => {
                self.phase = failed.map_or(Phase::FindUnproven, Phase::Withdraw);
                let is_endangered = situation.review.is_at_risk() && !situation.is_rescued;
                is_endangered.then_some(Step::Rescue)
            }
            Phase::Withdraw(replica) => {
                self.phase = Phase::Place;
                Some(Step::Withdraw(replica))
            }
            Phase::FindUnproven => {
                self.phase = Phase::Prove(unproven(&situation.review));
                None
            }
            Phase::Prove(mut replicas) => {
                let Some(replica) = replicas.pop() else {
                    self.phase = Phase::Conclude;
                    return Some(Step::Retire);
                };
                self.phase = Phase::Prove(replicas);
                Some(Step::Certify(replica))
            }
            Phase::Conclude => Some(Step::Close(self.conclude(&situation.review))),
        }
    }

    fn take(&mut self, report: Report) -> Result<()> {
        match (&report, self.phase.clone()) {
            (Report::Done, _) => {}
            (Report::Climbed(Climbed::Whole(_)), _) => self.phase = Phase::ChooseLayout,
            (&Report::Climbed(climbed), Phase::Climb(rung)) => {
                let next = rung.after(climbed).ok_or_else(|| unexpected(&report))?;
                self.phase = Phase::Climb(next);
            }
            (&Report::Recoded(volume), Phase::Recoding(preferences)) => {
                self.stand_in = Some(StandIn {
                    volume,
                    preferences,
                });
                self.phase = Phase::Place;
            }
            (&Report::Placed(replica), Phase::Placing(node)) => {
                self.phase = Phase::Certify(Newcomer { replica, node });
            }
            (Report::NotPlaced(why), _) => self.story.extend(why.clone()),
            (Report::Rescued(path), _) => {
                self.story
                    .push(format!("kept an encrypted copy in {}", path.display()));
            }
            (Report::Retired(replicas), _) => {
                for Retired { node, is_deleted } in replicas {
                    let deed = if *is_deleted { "deleted" } else { "retired" };
                    self.story.push(format!("{deed} the old one on {node:?}"));
                }
            }
            _ => return Err(unexpected(&report)),
        }
        Ok(())
    }

    /// The volume is read only if some node can take it, or if it has to be rescued.
    fn assess(&mut self, situation: &Situation) {
        let review = &situation.review;
        let needs_rescue = review.is_at_risk() && review.missing() > 0 && !situation.is_rescued;

        self.phase = if needs_rescue || self.target(situation, |_| true).is_some() {
            Phase::Climb(Rung::FIRST)
        } else {
            Phase::FindUnproven
        };
    }

    /// The read just now may be the one that exposed the volume.
    fn choose_layout(&mut self, situation: &Situation) -> Option<Step> {
        if !situation.is_exposed {
            self.phase = Phase::Place;
            return None;
        }
        let Some(target) = self.target(situation, |_| true) else {
            self.phase = Phase::Protect { failed: None };
            return None;
        };

        self.phase = Phase::Recoding(Preferences::of(&situation.review));
        Some(Step::Recode {
            first: target.node.id,
        })
    }

    fn place(&mut self, situation: &Situation) -> Option<Step> {
        let review = &situation.review;
        if let Some(target) = self.best_target(situation) {
            self.tried.push(target.node.id);
            self.phase = Phase::Placing(target.node.name.clone());
            return Some(Step::Place {
                target: Box::new(target),
                share: review.fresh_share(),
            });
        }

        // From here on an error must not take the stand-in back, for it may be serving already.
        if let Some(stand_in) = self.stand_in.take_if(|_| can_take_over(review)) {
            self.volume = stand_in.volume;
            self.story.push("it has a new layout".into());
            self.phase = Phase::FindUnproven;
            return Some(Step::TakeOver);
        }

        self.phase = Phase::Protect { failed: None };
        self.abandon_stand_in()
    }

    fn abandon_stand_in(&mut self) -> Option<Step> {
        let stand_in = self.stand_in.take()?;
        Some(Step::Withdraw(stand_in.volume))
    }

    fn best_target(&self, situation: &Situation) -> Option<Target> {
        let Some(StandIn { preferences, .. }) = &self.stand_in else {
            return self.target(situation, |_| true);
        };

        self.target(situation, |node| preferences.sound.contains(&node.id))
            .or_else(|| self.target(situation, |node| !preferences.holders.contains(&node.id)))
            .or_else(|| self.target(situation, |_| true))
    }

    /// Where, among the nodes that are `allowed`, the next replica should go if one is missing.
    fn target(&self, situation: &Situation, allowed: impl Fn(&Node) -> bool) -> Option<Target> {
        let barred = situation
            .nodes
            .iter()
            .filter(|node| !allowed(node))
            .map(|node| node.id);
        let passed_over = Vec::from_iter(barred.chain(self.tried.iter().copied()));
        situation
            .review
            .target(situation.nodes, &passed_over, situation.stored)
    }

    fn judge(&mut self, situation: &Situation, newcomer: &Newcomer) {
        let Newcomer { replica, node } = newcomer;
        let keeping = situation.review.volume.keeping();
        let held = situation.replica(*replica);

        if !held.is_some_and(|held| keeping.is_worthless(held.evidence)) {
            self.story.push(format!("placed a new replica on {node:?}"));
            self.phase = Phase::Place;
            return;
        }

        self.story
            .push(format!("a new replica on {node:?} failed its first round"));
        self.phase = match self.stand_in {
            Some(_) => Phase::Withdraw(*replica),
            None => Phase::Protect {
                failed: Some(*replica),
            },
        };
    }

    fn conclude(&self, review: &Review) -> Result<String> {
        let mut story = self.story.clone();

        let missing = review.missing();
        if missing > 0 {
            story.push(format!("no node can take the {missing} that it lacks"));
            let error = Error::new(FleetFault::NotStored(None), story.join("; "));
            return Err(error.hint("add a node with `holdfast node add`"));
        }
        if review.is_short() {
            story.push("the old replica stays until its replacement is certified".into());
            return Err(Error::new(FleetFault::InDoubt, story.join("; ")));
        }

        if story.is_empty() {
            return Ok("it has all its replicas".into());
        }
        Ok(story.join("; "))
    }
}

fn can_take_over(stand_in: &Review) -> bool {
    let keeping = stand_in.volume.keeping();
    let counting = stand_in
        .held
        .iter()
        .filter(|held| keeping.can_take_over(stand_in.state(held)));
    counting.count() >= keeping.needed()
}

/// The replicas that are to stay and have no certificate, the first one last.
fn unproven(review: &Review) -> Vec<Id> {
    let mut sound = review.sound();
    sound.retain(|held| review.state(held) == State::Unproven);
    sound.iter().rev().map(|held| held.replica.id).collect()
}
