//! What a node said in one visit, sorted by what it means.

use std::ops::ControlFlow;
use std::time::Duration;

use decide::evidence::{Hindrance, Outcome, Settled};
use wire::Reason;

use crate::keeping::FileCheck;

#[derive(Default)]
pub(super) struct Heard {
    /// By serial.
    pub(super) outcomes: Vec<Settled>,
    /// Copies of the manifest that the node proved, if it was asked and answered.
    pub(super) manifests: Option<usize>,
    /// The gravest.
    pub(super) hindrance: Option<Hindrance>,
    /// What showed that hindrance, if it was an error.
    pub(super) cause: Option<wire::Error>,
    /// Of the quickest answer, if there was any.
    pub(super) latency: Option<Duration>,
    /// How a mirror is out of step.
    pub(super) remark: Option<String>,
    /// The files that a mirror has lost.
    pub(super) loss: Option<String>,
    /// The node said of something that it is missing.
    pub(super) missing: bool,
    /// How far the full proof of a mirror has come.
    pub(super) proven_blocks: Option<u64>,
}

/// What stands in an audit's way, if an error says nothing about the data.
pub(super) fn hindrance_of(error: &wire::Error) -> Option<Hindrance> {
    match error.reason() {
        Some(Reason::Unavailable | Reason::Busy) => Some(Hindrance::Unavailable),
        Some(_) => None,
        None if error.is_away() => Some(Hindrance::Unreachable),
        // A reply that is cut or garbled may be a crash as well as a trick. It stays open.
        None => Some(Hindrance::Late),
    }
}

impl Heard {
    /// Sorts what is not an answer. Only what the node chose to say about the data counts against it.
    pub(super) fn take_error(&mut self, error: wire::Error) -> Outcome {
        let Some(hindrance) = hindrance_of(&error) else {
            if error.reason() != Some(Reason::Missing) {
                return Outcome::Failed("the node refused to answer");
            }
            self.missing = true;
            return Outcome::Failed("the node says that data is missing");
        };

        if self.hindrance.is_none_or(|held| hindrance < held) {
            self.hindrance = Some(hindrance);
            self.cause = Some(error);
        }
        if hindrance == Hindrance::Late {
            Outcome::Late
        } else {
            Outcome::Excused
        }
    }

    /// A wrong answer may have an `excuse`.
    pub(super) fn take_wrong_answer(&mut self, excuse: Option<&str>) -> Outcome {
        let Some(excuse) = excuse else {
            return Outcome::Failed("the answer was wrong");
        };

        self.hindrance.get_or_insert(Hindrance::OutOfStep);
        self.remark = Some(excuse.into());
        Outcome::Excused
    }

    /// Says whether the round is to go on.
    pub(super) fn take_file_check(&mut self, check: &FileCheck) -> ControlFlow<()> {
        self.proven_blocks = check.proven_blocks;
        self.loss = check.loss.clone();

        if check.out_of_step.is_some() {
            self.hindrance = Some(Hindrance::OutOfStep);
            self.remark = check.out_of_step.clone();
            return ControlFlow::Break(());
        }

        if let Some(error) = check.unanswered.clone() {
            match self.take_error(error) {
                Outcome::Failed(why) => self.loss = Some(why.into()),
                _ => return ControlFlow::Break(()),
            }
        }
        ControlFlow::Continue(())
    }
}
