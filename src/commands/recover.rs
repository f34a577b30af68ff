use cluster::{Owner, Result};
use node::IfEmpty;
use serde_json::json;

use super::ls;
use crate::context::Context;
use crate::output::{self, Exit, count};
use crate::whereabouts::Whereabouts;

/// Rebuild the catalog from the nodes, in a home that holds only the key
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mkdir home && cp saved-key home/key && holdfast --home home \
                        recover TICKET1 TICKET2"
)]
pub struct Args {
    /// The ticket of every node, also of those that are down now, and the place of every store
    #[arg(required = true, value_name = "TICKET|PLACE")]
    tickets: Vec<String>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let all = args
        .tickets
        .iter()
        .map(|text| Whereabouts::parse(text))
        .collect::<Result<Vec<_>>>()?;
    let owner = context.open(Owner::rebuild, |_| {})?;

    // A store that is away has no id to be entered under.
    let mut tickets = Vec::new();
    let mut absent = Vec::new();
    for whereabouts in all {
        match whereabouts.ticket(IfEmpty::Fail, context) {
            Ok(ticket) => tickets.push(ticket),
            Err(error) => absent.push(error),
        }
    }
    if let Some(error) = absent.first().filter(|_| tickets.is_empty()) {
        return Err(error.clone());
    }

    let recovered = owner.recover(&tickets)?;
    let archives = owner.snapshot()?.archives;

    let mut report = json!(recovered);
    report["archives"] = json!(archives);
    let unreachable = recovered
        .unreachable
        .iter()
        .chain(absent.iter().map(|error| &error.message));
    report["unreachable"] = json!(Vec::from_iter(unreachable));
    let found = format!(
        "found {}, of {}",
        count(recovered.replicas, "new replica", "new replicas"),
        count(archives.len(), "archive", "archives")
    );
    let next = "Next: `holdfast audit` proves them, and `holdfast get` restores.";
    let mut lines = vec![found];
    lines.extend((!archives.is_empty()).then(|| next.to_owned()));
    context.report(&report, || lines);

    let mut warnings = Vec::new();
    for reason in &recovered.unreachable {
        warnings.push(format!(
            "{reason}. What it holds is picked up once it answers."
        ));
    }
    warnings.extend(
        absent
            .iter()
            .map(|error| format!("{error}. Run `holdfast recover` with it again once it is back.")),
    );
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
    if archives.is_empty() && warnings.is_empty() {
        output::warn(&format!(
            "nothing there belongs to this key. If {} is not the key that you saved, put that in a new home, and run this again",
            context.home()?.key_path().display()
        ));
    }
    Ok(Exit::done_if(warnings.is_empty()))
}
