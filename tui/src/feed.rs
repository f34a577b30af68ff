//! What the console needs from the program around it.

use snapshot::{Order, Snapshot};

/// Where the console gets what it shows, and leaves what the operator asks for. Calls may block.
pub trait Feed: Sync {
    /// `history` says how many past rounds are wanted for the node of each name.
    fn snapshot(&self, history: &dyn Fn(&str) -> u32) -> Result<Snapshot, String>;
    fn order(&self, order: &Order) -> Result<(), String>;
    /// True when the console should close by itself.
    fn is_finished(&self) -> bool;

    /// A line of narration.
    fn caption(&self) -> Option<String> {
        None
    }
}

/// Why the console closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Quit,
    /// Ctrl-C.
    Interrupted,
    Finished,
}
