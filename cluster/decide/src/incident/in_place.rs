//! Puts one replica right where it is: mends its damage, or gives it new answers.

use common::Result;
use proto::Id;

use super::machine::{Machine, Report, Situation, Step, unexpected};

const STILL_FAILS: &str = "it still fails challenges, with nothing left to mend";

pub(super) struct InPlace {
    volume: Id,
    replica: Id,
    /// The name of the replica's node, once that has been seen.
    node: String,
    phase: Phase,
}

#[derive(Clone)]
enum Phase {
    /// With the step that does the work.
    Start(Step),
    /// Each of these two has what was done, in words.
    Certify(String),
    Judge(String),
    WriteOff(String),
    Close(Result<String>),
}

impl InPlace {
    pub(super) fn mend(volume: Id, replica: Id) -> InPlace {
        InPlace::new(volume, replica, Step::Mend(replica))
    }

    pub(super) fn refill(volume: Id, replica: Id) -> InPlace {
        InPlace::new(volume, replica, Step::Refill(replica))
    }

    fn new(volume: Id, replica: Id, work: Step) -> InPlace {
        InPlace {
            volume,
            replica,
            node: String::new(),
            phase: Phase::Start(work),
        }
    }

    fn write_off(&mut self, why: String) -> Step {
        let summary = format!("the replica on {:?} cannot be mended: {why}", self.node);
        self.phase = Phase::Close(Ok(summary));
        Step::WriteOff {
            replica: self.replica,
            why,
        }
    }
}

impl Machine for InPlace {
    fn subject(&self) -> Id {
        self.volume
    }

    fn next(&mut self, situation: Option<&Situation>) -> Step {
        let held = situation.and_then(|situation| situation.replica(self.replica));

        match self.phase.clone() {
            Phase::Start(work) => {
                let Some(held) = held else {
                    return Step::Close(Ok("it was removed meanwhile".into()));
                };
                self.node = held.node.name.clone();
                work
            }
            Phase::Certify(done) => {
                self.phase = Phase::Judge(done);
                Step::Certify(self.replica)
            }
            Phase::Judge(_) if held.is_some_and(|held| held.evidence.damaged) => {
                self.write_off(STILL_FAILS.into())
            }
            Phase::Judge(done) => Step::Close(Ok(format!("{done} on {:?}", self.node))),
            Phase::WriteOff(why) => self.write_off(why),
            Phase::Close(outcome) => Step::Close(outcome),
        }
    }

    fn record(&mut self, report: Result<Report>) {
        self.phase = match (report, &self.phase) {
            (Err(error), _) => Phase::Close(Err(error)),
            (Ok(Report::Mended(done)), _) => Phase::Certify(done),
            (Ok(Report::Hopeless(why)), _) => Phase::WriteOff(why),
            (Ok(Report::Done), Phase::Start(_)) => Phase::Close(Ok(format!(
                "made new answers for the replica on {:?}",
                self.node
            ))),
            (Ok(Report::Done), _) => return,
            (Ok(report), _) => Phase::Close(Err(unexpected(&report))),
        };
    }
}
