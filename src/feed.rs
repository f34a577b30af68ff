//! Connects the console to the catalog.

use std::io::IsTerminal;

use cluster::{Doing, Owner, Result};
use snapshot::{Order, Snapshot};
use tui::{Ending, Feed};

use crate::output;

pub struct CatalogFeed<'a> {
    pub owner: &'a Owner,
    pub finished: &'a (dyn Fn() -> bool + Sync),
    pub caption: &'a (dyn Fn() -> Option<String> + Sync),
}

pub fn has_terminal() -> bool {
    std::io::stdin().is_terminal() && std::io::stdout().is_terminal()
}

impl CatalogFeed<'_> {
    pub fn show(&self) -> Result<Ending> {
        output::mute_log();
        let ending = tui::run(self);
        output::unmute_log();

        ending.doing(|| "use the terminal")
    }
}

impl Feed for CatalogFeed<'_> {
    fn snapshot(&self, history: &dyn Fn(&str) -> u32) -> std::result::Result<Snapshot, String> {
        self.owner
            .snapshot_with_history(history)
            .map_err(|error| error.message)
    }

    fn order(&self, order: &Order) -> std::result::Result<(), String> {
        self.owner.order(order).map_err(|error| error.message)
    }

    fn is_finished(&self) -> bool {
        self.owner.is_stopping() || (self.finished)()
    }

    fn caption(&self) -> Option<String> {
        (self.caption)()
    }
}
