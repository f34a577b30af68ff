//! What a restore could not do.

use std::path::PathBuf;

use common::Error;

#[derive(Debug, Default)]
pub struct Restored {
    pub failures: Vec<Failure>,
    pub shortfalls: Vec<Shortfall>,
}

/// An entry that is not restored.
#[derive(Debug)]
pub struct Failure {
    pub path: PathBuf,
    pub cause: Error,
}

/// Something that the destination would not take of an entry, which is restored without it.
#[derive(Debug)]
pub struct Shortfall {
    pub path: PathBuf,
    /// What it lacks, and why, as in "its owner: Operation not permitted".
    pub lack: String,
}

impl Restored {
    /// Damage outranks a node that did not serve, and that outranks trouble on this machine.
    pub fn gravest_cause(&self) -> Option<&Error> {
        let causes = self.failures.iter().map(|failure| &failure.cause).rev();
        causes.max_by_key(|cause| (cause.is_damage(), cause.is_out_of_reach()))
    }
}
