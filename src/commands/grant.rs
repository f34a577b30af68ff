use std::path::PathBuf;
use std::time::Duration;

use cluster::{Result, settings};
use serde_json::json;
use wire::PeerId;

use crate::context::Context;
use crate::output::{self, Exit};

/// Write a file with which someone else can audit an archive that is stored under sw-public
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast grant ledger ledger.grant\n  holdfast audit --grant \
                        ledger.grant    # by anyone, anywhere"
)]
pub struct Args {
    name: String,
    /// The file to write, which holds no secret; only an earlier grant is replaced
    out: PathBuf,
    /// Let only the holder of this key use it, as their `holdfast id` prints it
    #[arg(long, value_name = "ID")]
    to: Option<PeerId>,
    /// How long nodes honour it
    #[arg(long, value_name = "DURATION", default_value = "90d", value_parser = settings::duration)]
    lasting: Duration,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.owner()?;
    let grant = owner.grant(&args.name, args.to, args.lasting)?;
    output::replace(&args.out, &(grant + "\n"))?;

    let out = args.out.display();
    let report = json!({ "grant": out.to_string(), "owner": owner.id() });
    let text = format!(
        "wrote {out}; it covers the replicas that {:?} has now, so grant again after a repair or \
         a put",
        args.name
    );
    context.report(&report, || vec![text]);
    Ok(Exit::Done)
}
