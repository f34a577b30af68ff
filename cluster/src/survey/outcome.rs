//! How a survey went.

use common::Error;
use wire::Id;

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// Why the node could not be surveyed, if it could not.
    pub(crate) trouble: Option<wire::Error>,
    /// Why it did not take the facts that it lacks.
    pub(crate) refusal: Option<wire::Error>,
    pub(crate) imported: usize,
    pub(crate) unreadable: usize,
    /// Replicas that the node should have and did not list.
    pub(crate) unlisted: Vec<Id>,
}

/// What ends a survey early.
pub(super) enum Stop {
    Node(wire::Error),
    Ours(Error),
}

impl From<wire::Error> for Stop {
    fn from(error: wire::Error) -> Stop {
        Stop::Node(error)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Ours(error)
    }
}

pub(super) type Attempt<T> = std::result::Result<T, Stop>;
