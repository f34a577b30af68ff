//! Why a node cannot start.

/// One plain line, and the next step.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub message: String,
    pub hint: &'static str,
}

impl Error {
    pub(crate) fn new(message: String, hint: &'static str) -> Error {
        Error { message, hint }
    }
}
