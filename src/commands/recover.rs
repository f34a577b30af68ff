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
    let (recovered, archives) = (owner.recover(&args.tickets)?, owner.snapshot()?.archives);
    let mut report = json!(recovered);
    report["archives"] = json!(archives);
    let found = format!(
        "found {}, of {}",
        count(recovered.replicas, "new replica", "new replicas"),
        count(archives.len(), "archive", "archives")
    );
    context.report(&report, || {
        vec![
            found,
            "Next: `holdfast audit` proves them, and `holdfast get` restores.".into(),
        ]
    });
    for reason in &recovered.unreachable {
        output::remark(
            "warning",
            &format!("{reason}. What it holds is picked up once it answers."),
        );
    }
    let unseen = Vec::from_iter(archives.iter().filter_map(ls::unseen));
    unseen
        .iter()
        .for_each(|unseen| output::remark("warning", unseen));
    if recovered.unreadable > 0 {
        output::remark(
            "warning",
            &format!(
                "{} no readable manifest, and stay as they are",
                count(recovered.unreadable, "replica has", "replicas have")
            ),
        );
    }
    Ok(Exit::done_if(
        recovered.unreachable.is_empty() && recovered.unreadable == 0 && unseen.is_empty(),
    ))
}
