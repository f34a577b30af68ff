use cluster::{Error, Result};
use tui::Ending;

use crate::context::Context;
use crate::feed::{CatalogFeed, has_terminal};
use crate::output::Exit;

/// Watch the fleet in a console; ? shows its keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast top")]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<Exit> {
    let owner = context.owner()?;
    if !has_terminal() || context.json() {
        return Err(Error::usage("the console needs a terminal")
            .hint("for scripts there is `holdfast status --json`"));
    }

    let feed = CatalogFeed {
        owner: &owner,
        finished: &|| false,
        caption: &|| None,
    };
    match feed.show()? {
        Ending::Quit => Ok(Exit::Done),
        Ending::Interrupted | Ending::Finished => Ok(Exit::Interrupted),
    }
}
