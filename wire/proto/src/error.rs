//! What can go wrong between an owner and a node.

use crate::identity::PeerId;
use crate::message::{Denial, Reason};

/// Each message reads as a sentence after the peer's name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("is unreachable: {0}")]
    Unreachable(String),
    #[error("is not the node that was added: its key is {0}")]
    WrongIdentity(PeerId),
    #[error("does not list this owner's key")]
    NotAllowed,
    #[error("did not answer in time")]
    Late,
    #[error("broke the protocol: {0}")]
    Garbled(&'static str),
    #[error("{0}")]
    Denied(Denial),
}

impl Error {
    pub fn reason(&self) -> Option<Reason> {
        match self {
            Error::Denied(denial) => Some(denial.reason),
            _ => None,
        }
    }

    /// Whether it is about the whole node, and not about one request.
    pub fn is_away(&self) -> bool {
        matches!(
            self,
            Error::Unreachable(_) | Error::WrongIdentity(_) | Error::NotAllowed
        )
    }

    /// Whether the node is away, or says that it cannot serve just now. Neither tells anything
    /// about the data.
    pub fn is_outage(&self) -> bool {
        self.is_away() || matches!(self.reason(), Some(Reason::Unavailable | Reason::Busy))
    }

    /// Whether the same request may succeed later, with nobody stepping in. A full node stays full.
    pub fn may_pass(&self) -> bool {
        match self {
            Error::Unreachable(_) | Error::Late | Error::Garbled(_) => true,
            Error::Denied(denial) => matches!(denial.reason, Reason::Unavailable | Reason::Busy),
            Error::WrongIdentity(_) | Error::NotAllowed => false,
        }
    }

    /// The next step for an operator.
    pub fn hint(&self) -> &'static str {
        match (self, self.reason()) {
            (Error::Unreachable(_), _) => {
                "check that `holdfast serve` runs there, and that no firewall blocks UDP to that \
                 port"
            }
            (Error::WrongIdentity(_), _) => {
                "if the node moved, use `holdfast node set-address`; if it was made anew, add it \
                 as a new node"
            }
            (Error::NotAllowed, _) => {
                "start the node with `--allow` and the id that `holdfast id` prints"
            }
            (Error::Denied(denial), _) if denial.is_forbidden() => {
                "restic and borg make files that only their own user can read; run holdfast as that user there, or give its own user the right"
            }
            (_, Some(Reason::ReadOnly)) => {
                "copy those files to the mirror, or give `--export-writable` to `serve` or to `node add`; \
                 then repair again"
            }
            (_, Some(Reason::Full)) => {
                "free space or raise `--quota` on the node, or add another node"
            }
            (_, Some(Reason::Unavailable)) => {
                "check that the node's disk is mounted and answers, or that its bucket or server does"
            }
            (_, Some(Reason::AppendOnly)) => {
                "restart the node without `--append-only` to let deletions through"
            }
            _ => "see the node's log, and try again",
        }
    }
}
