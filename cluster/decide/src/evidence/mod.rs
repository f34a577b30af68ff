//! What is known about one replica, and how each answer changes it (BJO's Phase I).

mod round;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use por::{Counts, Decision, Expected, Scheme};
use proto::Id;
pub use round::{Settled, Unspent};
use serde::{Deserialize, Serialize};
use snapshot::{Epsilon, State, Time};

use crate::node::Node;
use crate::policy::Now;
use crate::scrub;

/// How far the clock may have been set back before a certificate is no longer believed.
pub(crate) const CLOCK_SLACK: Duration = Duration::from_secs(300);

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

impl Outcome {
    /// Whether the node said anything about the data.
    pub fn is_an_answer(self) -> bool {
        matches!(self, Outcome::Passed | Outcome::Failed(_))
    }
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
    /// When the last scrub began in which every block verified.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scrubbed: Option<Time>,
    /// The auditor's, if it has one under way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scrub: Option<scrub::Progress>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_audited: Option<Time>,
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
        Evidence {
            proven: now.watched,
            ..Evidence::default()
        }
    }

    pub fn is_certified(&self, wall: Time) -> bool {
        self.certificate
            .is_some_and(|held| held.at <= wall.plus(CLOCK_SLACK) && wall <= held.lapses)
    }

    pub fn is_failed(&self) -> bool {
        self.condemned || self.written_off || self.exposed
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
        self.budget
            .is_none_or(|budget| 4 * self.answers_left() <= budget.size)
    }

    pub fn epsilon(&self, limit: f64) -> Option<Epsilon> {
        let por::Interval {
            estimate,
            lower,
            upper,
        } = self.epoch.interval()?;
        Some(Epsilon {
            estimate,
            lower,
            upper,
            limit,
        })
    }

    /// By the evidence alone, whether or not its node answers just now.
    pub fn state(&self, wall: Time) -> State {
        let is_blamed = self.damaged || self.condemned || self.written_off;
        match self.hindrance {
            Some(Hindrance::OutOfStep) if !is_blamed => State::Unproven,
            _ if self.is_failed() => State::Failed,
            _ if self.damaged => State::Suspect,
            Some(Hindrance::Unreachable | Hindrance::Unavailable) => State::Unreachable,
            None if self.is_certified(wall) => State::Healthy,
            _ => State::Unproven,
        }
    }

    /// A `node` that does not answer hides all but a fault that is known.
    pub fn state_on(&self, node: &Node, wall: Time) -> State {
        if node.reachable() {
            self.state(wall)
        } else if self.is_failed() {
            State::Failed
        } else if self.damaged {
            State::Suspect
        } else {
            State::Unreachable
        }
    }

    fn new_epoch(&mut self) {
        self.epoch = Counts::default();
        self.epoch_rounds = 0;
    }

    /// Records damage that a challenge or a read has shown. A clean history ends here, and the
    /// epoch with it: the new one begins after the evidence that ended the old, so it is unbiased.
    pub fn report_damage(&mut self, why: &str) {
        if !self.damaged && self.certificate.is_some() {
            self.new_epoch();
        }
        self.damaged = true;
        self.scrub = None;
        self.note = Some(why.to_owned());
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
        self.damaged = false;
        self.condemned = false;
        self.certificate = None;
        self.note = None;

        self.score = 0.0;
        self.round = Counts::default();
        self.restart_round();
        self.new_epoch();
    }
}
