use cluster::Result;
use serde_json::json;

use crate::context::Context;
use crate::output::Exit;

/// Print the owner's id, which nodes list with --allow
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast serve --dir /srv/node --listen 0.0.0.0:7440 --allow \
                        \"$(holdfast id)\""
)]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<Exit> {
    let owner = context.home()?.id()?;
    context.report(&json!({ "owner": owner }), || vec![owner.to_string()]);
    Ok(Exit::Done)
}
