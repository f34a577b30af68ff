//! Errors as an operator reads them: one plain line, and the next step.

use std::fmt::Display;
use std::io;

pub type Result<T> = std::result::Result<T, Error>;

/// What kind of trouble it is, which decides the exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Failed,
    Usage,
    /// The data could not be recovered.
    Damage,
    /// Something was unreachable.
    Incomplete,
    /// A source could not be read, or changed while it was.
    Source,
    Interrupted,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    pub hint: Option<String>,
}

impl Error {
    pub fn new(kind: Kind, message: impl Display) -> Error {
        Error { kind, message: message.to_string(), hint: None }
    }

    pub fn failed(message: impl Display) -> Error {
        Error::new(Kind::Failed, message)
    }

    pub fn usage(message: impl Display) -> Error {
        Error::new(Kind::Usage, message)
    }

    pub fn hint(self, hint: impl Display) -> Error {
        Error { hint: Some(hint.to_string()), ..self }
    }

    pub fn interrupted() -> Error {
        Error::new(Kind::Interrupted, "interrupted")
    }

    /// Our own fault, such as a panic.
    pub fn bug(what: impl Display) -> Error {
        Error::failed(format!("internal error: {what}"))
            .hint("this is a bug in holdfast; please report it")
    }

    /// A node's fault, or the network's.
    pub fn node(name: &str, error: &proto::Error) -> Error {
        Error::new(Kind::Incomplete, format!("node {name:?} {error}")).hint(error.hint())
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
        Error::failed(format!("cannot {doing}: {error}")).hint(hint)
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
        error.downcast().unwrap_or_else(Error::failed)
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
