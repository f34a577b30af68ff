//! Flags that several commands share.

use std::time::Duration;

use cluster::{Config, settings};

use crate::context::overrule;

#[derive(clap::Args)]
pub struct Waiting {
    /// Wait this long for a node that makes no progress, if no other can serve; 0 never waits [default: 15m]
    #[arg(long, value_name = "DURATION", env = "HOLDFAST_PATIENCE", value_parser = settings::duration_or_zero)]
    patience: Option<Duration>,
}

impl Waiting {
    pub fn apply(&self, config: &mut Config) {
        overrule(&mut config.patience, &self.patience);
    }
}
