//! What can be the matter with a file that is being stored.

use std::io;
use std::path::Path;

use common::{Error, SourceFault};

const WHEN_STILL: &str =
    "store it when nothing writes to it, or from a snapshot of the file system";

pub fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::io(format!("read {}", path.display()), error)
        .blaming(SourceFault::Unreadable { path: path.into() })
}

/// Two reads of a volume differ.
pub fn torn() -> Error {
    Error::new(
        SourceFault::Torn,
        "the source changed while it was being read",
    )
    .hint(WHEN_STILL)
}

pub fn changed(path: &Path) -> Error {
    let message = format!("{} changed while it was being read", path.display());
    Error::new(SourceFault::Changed { path: path.into() }, message).hint(WHEN_STILL)
}

pub(crate) fn special(path: &Path) -> Error {
    let message = format!("{} is a device, a pipe or a socket", path.display());
    Error::new(SourceFault::Special { path: path.into() }, message)
}

pub(crate) fn rotted(path: &Path) -> Error {
    let message = format!(
        "{} has other bytes than before but the same times, so it may have rotted; compare it \
         with an earlier version, and `touch` it if it is right",
        path.display()
    );
    Error::new(SourceFault::Rotted { path: path.into() }, message)
}
