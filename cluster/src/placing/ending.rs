//! Whether what a run has left on the nodes is worth keeping for the next.

use std::time::Duration;

use common::{CatalogFault, Fault, MachineFault, Result};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Stored,
    /// The same work may get further another time.
    Interrupted,
    Failed,
}

impl Ending {
    pub(crate) fn of<T>(outcome: &Result<T>, keep: Duration) -> Ending {
        let Err(error) = outcome else {
            return Ending::Stored;
        };

        let can_go_on = match &error.fault {
            Fault::Interrupted => return Ending::Interrupted,
            Fault::Fleet(_) => error.fault.may_pass(),
            Fault::Catalog(fault) => *fault != CatalogFault::Damaged,
            Fault::Machine(fault) => matches!(fault, MachineFault::Io(_)),
            Fault::User(_) | Fault::Source(_) | Fault::Conflict | Fault::Bug => false,
        };
        if can_go_on && !keep.is_zero() {
            Ending::Interrupted
        } else {
            Ending::Failed
        }
    }
}
