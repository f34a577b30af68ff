//! Flags that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use cluster::{Config, Exclude, Pattern, Result, read_list, settings};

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

#[derive(clap::Args)]
pub struct Rhythm {
    /// How often a new version is due, until this is changed; at twice that the archive is stale, and "off" ends it
    #[arg(long, value_name = "DURATION", value_parser = settings::duration_or_zero)]
    pub every: Option<Duration>,
}

/// What `put` and `adopt` leave out, beside their `--exclude`.
#[derive(clap::Args)]
pub struct Excluding {
    /// Leave out what matches a pattern in this file, which has one on a line
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// Leave out what is in a folder with a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Leave out what is on another file system than the folder itself
    #[arg(long, short = 'x')]
    one_file_system: bool,
}

impl Excluding {
    /// The files' patterns follow these.
    pub fn after(&self, mut patterns: Vec<Pattern>) -> Result<Exclude> {
        for path in &self.exclude_file {
            patterns.extend(read_list(path)?);
        }
        Ok(Exclude {
            patterns,
            caches: self.exclude_caches,
            other_file_systems: self.one_file_system,
        })
    }
}
