//! What `node add` can be told beside a name and an address.

use std::time::Duration;

use cluster::{Error, Result, Setup, settings};
use wire::{Export, Place};

use crate::whereabouts::Whereabouts;

/// The exports are not left to the parser of the flags, whose errors would quote a password.
#[derive(clap::Args)]
pub struct SetupFlags {
    /// For a store with no node: a place with mirrors that `adopt` may read
    #[arg(long, value_name = "NAME=PLACE")]
    export: Vec<String>,
    /// The same, and let repairs and `adopt --sync` write there
    #[arg(long, value_name = "NAME=PLACE")]
    export_writable: Vec<String>,
    /// For a disk that is rotated: absent for less than this, it raises no alert and is not replaced
    #[arg(long, value_name = "DURATION", value_parser = settings::duration_or_zero)]
    away: Option<Duration>,
}

fn wrong(why: impl std::fmt::Display) -> Error {
    Error::usage(why).hint("see `holdfast node add --help`")
}

fn export_beside(store: &Place, text: &str) -> Result<Export> {
    let export: Export = text.parse().map_err(wrong)?;
    let place: Place = export.place.parse().map_err(wrong)?;
    if store.path_to(&place).is_some() {
        let message = format!("the export {:?} lies within the store", export.name);
        return Err(Error::usage(message)
            .hint("give the store a folder or a prefix of its own, beside the mirror"));
    }
    Ok(export)
}

impl SetupFlags {
    pub fn for_the_node_at(self, whereabouts: &Whereabouts) -> Result<Setup> {
        let mut setup = Setup {
            away: self.away,
            ..Setup::default()
        };
        let Whereabouts::Store(address) = whereabouts else {
            if !self.export.is_empty() || !self.export_writable.is_empty() {
                return Err(Error::usage("a node has exports of its own")
                    .hint("give --export to `holdfast serve` there"));
            }
            return Ok(setup);
        };

        let store = address.as_str().parse().map_err(wrong)?;
        for text in &self.export {
            setup.exports.push(export_beside(&store, text)?);
        }
        for text in &self.export_writable {
            setup.exports.push(Export {
                writable: true,
                ..export_beside(&store, text)?
            });
        }

        let is_repeated = |export: &&Export| {
            setup
                .exports
                .iter()
                .filter(|other| other.name == export.name)
                .count()
                > 1
        };
        if let Some(export) = setup.exports.iter().find(is_repeated) {
            return Err(
                Error::usage(format!("two exports are named {:?}", export.name))
                    .hint("give each a name of its own"),
            );
        }
        Ok(setup)
    }
}
