//! One replica on its way to one node, over as many attempts as that takes.

use catalog::{Answers, Partial, Tx};
use common::{Job, Result};
use decide::holdings::Authority;
use decide::{Node, Replica, Volume};
use wire::{Id, Mirror, PeerId};

use super::parts::Transfers;

/// Who sends what to whom.
#[derive(Clone)]
pub(crate) struct Errand<'a> {
    pub(crate) transfers: &'a Transfers,
    pub(crate) job: Job<'a>,
    pub(crate) worker: Id,
    pub(crate) node: Node,
    /// Its hash may not be known yet.
    pub(crate) volume: Volume,
    /// Where the node has the data already, if it has.
    pub(crate) mirror: Option<Mirror>,
}

/// What the attempts so far have left.
pub(crate) struct Delivery {
    pub(super) node: PeerId,
    pub(super) share: Option<u8>,
    /// What the node may have kept.
    pub(super) partial: Option<Partial>,
    /// What it may have finished, though it never said so.
    pub(super) in_doubt: Option<Placed>,
    /// The most blocks that any attempt has sent.
    pub(super) furthest: u64,
}

/// An attempt that the node, or the link to it, has ended.
pub(crate) struct Broken {
    pub(crate) delivery: Delivery,
    pub(crate) error: wire::Error,
    /// It got further than any before it.
    pub(super) made_progress: bool,
}

pub(crate) enum Attempt {
    Placed(Box<Placed>),
    Broken(Box<Broken>),
}

/// A replica that a node has made durable.
pub(crate) struct Placed {
    pub(crate) replica: Replica,
    pub(super) manifest: Vec<u8>,
    pub(super) secret: Vec<u8>,
    pub(super) answers: Option<Answers>,
}

impl Delivery {
    pub(crate) fn new(node: PeerId, share: Option<u8>) -> Delivery {
        Delivery {
            node,
            share,
            partial: None,
            in_doubt: None,
            furthest: 0,
        }
    }

    pub(super) fn has_begun(&self) -> bool {
        self.partial.is_some() || self.in_doubt.is_some() || self.furthest > 0
    }
}

impl From<Partial> for Delivery {
    fn from(partial: Partial) -> Delivery {
        let blank = Delivery::new(partial.node, partial.share);
        Delivery {
            partial: Some(partial),
            ..blank
        }
    }
}

impl Broken {
    /// A link that has just carried data is tried once more before any other, since a change of node
    /// would cost all that this one has.
    pub(crate) fn is_worth_another_try(&self, job: Job) -> bool {
        self.made_progress && self.error.may_pass() && job.is_patient()
    }
}

impl Placed {
    /// Enters the replica in the catalog. False if its volume or its node was removed meanwhile;
    /// the replica is then freed wherever it turns up.
    pub(crate) fn record(&self, tx: &mut Tx) -> Result<bool> {
        let added = tx.add_replica(&self.replica, self.manifest.clone(), &self.secret)?;
        if !added {
            tx.mark(self.replica.id, Authority::Outright)?;
        }

        tx.forget_partial(self.replica.id)?;
        tx.record_reached(self.replica.node, None)?;
        if let Some(answers) = &self.answers {
            tx.set_answers(self.replica.id, answers)?;
        }
        Ok(added)
    }
}
