//! Errors as an operator reads them: one plain line, and the next step.

use std::fmt::Display;
use std::io;

use crate::fault::{Fault, FleetFault, MachineFault, UserFault};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub fault: Fault,
    pub message: String,
    pub hint: Option<String>,
}

impl Error {
    pub fn new(fault: impl Into<Fault>, message: impl Display) -> Error {
        Error {
            fault: fault.into(),
            message: message.to_string(),
            hint: None,
        }
    }

    pub fn usage(message: impl Display) -> Error {
        Error::new(Fault::User(UserFault::Usage), message)
    }

    /// What the user asked cannot be done as things stand.
    pub fn refused(message: impl Display) -> Error {
        Error::new(Fault::User(UserFault::Refused), message)
    }

    pub fn interrupted() -> Error {
        Error::new(Fault::Interrupted, "interrupted")
    }

    pub fn bug(what: impl Display) -> Error {
        Error::new(Fault::Bug, format!("internal error: {what}"))
            .hint("this is a bug in holdfast; please report it")
    }

    /// A node's fault, or the network's.
    pub fn node(name: &str, error: &proto::Error) -> Error {
        let fault = FleetFault::Node(error.clone());
        Error::new(fault, format!("node {name:?} {error}")).hint(error.hint())
    }

    /// `doing` completes "cannot …".
    pub fn io(doing: impl Display, error: &io::Error) -> Error {
        let hint = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                "free some space there, and run this again"
            }
            io::ErrorKind::NotFound => "check the path",
            _ => "check the path, its permissions and its disk",
        };

        let message = format!("cannot {doing}: {error}");
        Error::new(MachineFault::Io(error.kind()), message).hint(hint)
    }

    #[must_use]
    pub fn hint(self, hint: impl Display) -> Error {
        Error {
            hint: Some(hint.to_string()),
            ..self
        }
    }

    /// The same words, where the context shows that the blame lies elsewhere.
    #[must_use]
    pub fn blaming(self, fault: impl Into<Fault>) -> Error {
        Error {
            fault: fault.into(),
            ..self
        }
    }

    /// The same fault and hint, in other words.
    #[must_use]
    pub fn reworded(self, message: impl Display) -> Error {
        Error {
            message: message.to_string(),
            ..self
        }
    }

    pub fn is_interrupted(&self) -> bool {
        self.fault == Fault::Interrupted
    }

    pub fn is_the_sources(&self) -> bool {
        matches!(self.fault, Fault::Source(_))
    }

    pub fn is_damage(&self) -> bool {
        self.fault == Fault::Fleet(FleetFault::Damage)
    }

    /// Whether a node that was needed did not serve.
    pub fn is_out_of_reach(&self) -> bool {
        matches!(
            self.fault,
            Fault::Fleet(FleetFault::Node(_) | FleetFault::OutOfSight)
        )
    }

    /// Whether the nodes did not give some data back. Other data may still come.
    pub fn is_unobtainable(&self) -> bool {
        self.is_damage() || self.is_out_of_reach()
    }
}

/// An error crosses `por`'s interfaces inside an `io::Error`, and comes out as it went in.
impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        io::Error::other(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        error
            .downcast()
            .unwrap_or_else(|error| Error::new(MachineFault::Io(error.kind()), error))
    }
}

/// Names what was being done when an I/O error came.
pub trait Doing<T> {
    fn doing<D: Display>(self, what: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for std::result::Result<T, E> {
    fn doing<D: Display>(self, what: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| Error::io(what(), &error.into()))
    }
}
