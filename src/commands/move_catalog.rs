use cluster::{Error, Owner, Result};
use serde_json::json;

use crate::context::Context;
use crate::output::Exit;

/// Move the catalog from the home to an empty PostgreSQL database
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast move-catalog postgres://holdfast@db.example.net/holdfast"
)]
pub struct Args {
    /// The database [default: the one that HOLDFAST_CATALOG or `catalog` names]
    url: Option<String>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut configured = None;
    let owner = context.open(Owner::open, |config| configured = config.catalog.take())?;
    let Some(url) = args.url.or(configured) else {
        return Err(Error::usage("no database is named").hint("give its URL"));
    };

    let rows = owner.move_catalog(&url)?;
    context.report(&json!({ "rows": rows }), || {
        vec![
            format!("moved {rows} rows; the old catalog can no longer be used"),
            "Next: set `catalog` in holdfast.toml, or HOLDFAST_CATALOG, to that URL.".into(),
        ]
    });
    Ok(Exit::Done)
}
