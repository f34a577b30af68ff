//! An incident, from the need that opens it to the sentence that closes it (BJO's Phase II).
//!
//! Each task is a [`Machine`] in a file of its own. The coordinator, `holdfast repair` and the
//! simulation all drive them in the same way: look at the volume, ask for the next step, carry it
//! out, and say how it went. Nothing happens between two steps, so a driver can pause there.

mod in_place;
mod machine;
mod replace;
#[cfg(test)]
mod tests;

use in_place::InPlace;
pub use machine::{Machine, Report, Retired, Situation, Step};
use proto::Id;
use replace::Replacement;

use crate::plan::Task;

/// The machine that does `task` for a `volume`.
pub fn begin(task: Task, volume: Id) -> Box<dyn Machine> {
    match task {
        Task::Replace => Box::new(Replacement::new(volume)),
        Task::Mend(replica) => Box::new(InPlace::mend(volume, replica)),
        Task::Refill(replica) => Box::new(InPlace::refill(volume, replica)),
    }
}
