use cluster::{Owner, Result};
use serde_json::json;
use wire::Ticket;

use super::ls;
use crate::context::Context;
use crate::output::{self, Exit, count};

/// Rebuild the catalog from the nodes, in a home that holds only the key
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mkdir home && cp saved-key home/key && holdfast --home home \
                        recover TICKET1 TICKET2"
)]
pub struct Args {
    /// The ticket of every node, also of those that are down now
    #[arg(required = true, value_name = "TICKET")]
    tickets: Vec<Ticket>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::rebuild, |_| {})?;
    let recovered = owner.recover(&args.tickets)?;
    let archives = owner.snapshot()?.archives;

    let mut report = json!(recovered);
    report["archives"] = json!(archives);
    let found = format!(
        "found {}, of {}",
        count(recovered.replicas, "new replica", "new replicas"),
        count(archives.len(), "archive", "archives")
    );
    let next = "Next: `holdfast audit` proves them, and `holdfast get` restores.";
    context.report(&report, || vec![found, next.into()]);

    let mut warnings = Vec::new();
    for reason in &recovered.unreachable {
        warnings.push(format!(
            "{reason}. What it holds is picked up once it answers."
        ));
    }
    warnings.extend(archives.iter().filter_map(ls::unseen));
    if recovered.unreadable > 0 {
        let replicas_have = count(recovered.unreadable, "replica has", "replicas have");
        warnings.push(format!(
            "{replicas_have} no readable manifest, and stay as they are"
        ));
    }

    for warning in &warnings {
        output::warn(warning);
    }
    Ok(Exit::done_if(warnings.is_empty()))
}
