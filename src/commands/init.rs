use cluster::{Owner, Result};
use serde_json::json;

use crate::context::Context;
use crate::output::{self, Exit};

/// Make the key, the config and the catalog
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast init --home /srv/holdfast")]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::init, |_| {})?.id();
    let key = context.home()?.key_path();

    let report = json!({ "owner": owner, "key": key.to_string_lossy() });
    let next = "Next, add a disk or a bucket: holdfast node add NAME PLACE";
    let or_else = format!(
        "Or start a node on a server: holdfast serve --init --dir DIR --listen 0.0.0.0:7440 --allow {owner}"
    );
    context.report(&report, || {
        vec![format!("owner: {owner}"), next.into(), or_else]
    });

    let advice = format!(
        "keep a copy of your key, {}, away from this machine. Without it nothing can be restored, \
         by anyone.",
        key.display()
    );
    output::remark("important", &advice);
    Ok(Exit::Done)
}
