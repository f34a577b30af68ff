//! What a machine and its driver say to each other.

use std::collections::HashMap;
use std::path::PathBuf;

use common::{Error, Result};
use proto::{Id, PeerId};

use crate::keeping::Held;
use crate::ladder::{Climbed, Rung};
use crate::node::Node;
use crate::plan::{Review, Target};

pub trait Machine: Send {
    /// The volume that the next step is about. It changes when a volume is coded anew.
    fn subject(&self) -> Id;

    /// `situation` is that of the subject just now; `None` if it is gone.
    fn next(&mut self, situation: Option<&Situation>) -> Step;

    /// Takes in how the last step went. After an error the machine only cleans up, and closes.
    fn record(&mut self, report: Result<Report>);
}

/// All that the choice of a step may rest on.
pub struct Situation<'a> {
    pub review: Review<'a>,
    pub nodes: &'a [Node],
    /// The bytes that each node holds. It matters only while a replica is missing.
    pub stored: &'a HashMap<PeerId, u64>,
    /// The volume has a rescue file.
    pub is_rescued: bool,
    /// Some node may have learned about its stripes.
    pub is_exposed: bool,
}

/// Each names the reports that answer it, unless that is [`Report::Done`].
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Read, decode or extract the volume: [`Report::Climbed`].
    Climb(Rung),
    /// Enter an unfinished volume with the same bytes and a new layout, whose `first` replica may
    /// go to this node: [`Report::Recoded`].
    Recode { first: PeerId },
    /// Upload a new replica: [`Report::Placed`] or [`Report::NotPlaced`].
    Place {
        target: Box<Target>,
        share: Option<u8>,
    },
    /// Put a replica through a round.
    Certify(Id),
    /// Keep the volume on this machine: [`Report::Rescued`].
    Rescue,
    /// Take back a replica or a volume that this incident has made.
    Withdraw(Id),
    /// Let the volume that was coded anew serve in place of the old one.
    TakeOver,
    /// Have the gate free the replicas that the volume can do without: [`Report::Retired`].
    Retire,
    /// Find the damage in a replica and put it right: [`Report::Mended`] or [`Report::Hopeless`].
    Mend(Id),
    /// Precompute more answers for a replica: [`Report::Done`] or [`Report::Hopeless`].
    Refill(Id),
    /// Stop trusting a replica, so that the plan replaces it.
    WriteOff { replica: Id, why: String },
    /// The end: in a sentence what was done, or why not all could be.
    Close(Result<String>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Report {
    Done,
    Climbed(Climbed),
    /// The id of the new volume.
    Recoded(Id),
    /// The id of the new replica.
    Placed(Id),
    /// The node would not take it, for this reason; or it has left the fleet.
    NotPlaced(Option<String>),
    Rescued(PathBuf),
    Retired(Vec<Retired>),
    /// What was done, in words.
    Mended(String),
    /// Why the replica cannot be put right.
    Hopeless(String),
}

/// A replica that no longer counts.
#[derive(Clone, Debug, PartialEq)]
pub struct Retired {
    pub node: String,
    /// Its node no longer has it.
    pub is_deleted: bool,
}

impl<'a> Situation<'a> {
    pub(super) fn replica(&self, id: Id) -> Option<&Held<'a>> {
        self.review.held.iter().find(|held| held.replica.id == id)
    }
}

pub(super) fn unexpected(report: &Report) -> Error {
    Error::bug(format!("an incident did not expect {report:?}"))
}
