use cluster::{Error, Repair, Result};
use serde_json::json;
use snapshot::Order;
use wire::{Address, Ticket};

use super::repair;
use crate::context::Context;
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;
use crate::table::table;

/// Manage the fleet
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast node add nas TICKET --provider home\n  holdfast \
                        node drain nas && holdfast node rm nas"
)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a node, and take in any replicas of yours that it holds
    Add {
        name: String,
        /// As `holdfast serve` prints it
        ticket: Ticket,
        /// Who runs it; copies go to different providers [default: the node's name]
        #[arg(long)]
        provider: Option<String>,
    },
    /// List the nodes
    Ls,
    /// Forget a node; what it holds stays on its disk
    Rm {
        name: String,
        /// Even if what it holds is not proven to restore without it
        #[arg(long)]
        force: bool,
    },
    /// Move every replica off a node, and place no new ones there
    Drain {
        name: String,
        /// Take the node back into use
        #[arg(long)]
        cancel: bool,
    },
    /// Tell Holdfast that a node has moved
    SetAddress {
        name: String,
        /// HOST:PORT, or the node's new ticket
        #[arg(value_parser = address)]
        address: Address,
    },
    /// Trust a node that was condemned with new replicas again
    Ack { name: String },
}

fn address(text: &str) -> std::result::Result<Address, String> {
    if text.contains('@') {
        text.parse().map(|ticket: Ticket| ticket.address)
    } else {
        text.parse()
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.owner()?;
    let tell = |name: &str, what: String, trouble: Option<Error>| {
        let reason = trouble.as_ref().map(|error| &error.message);
        context.report(&json!({ "node": name, "trouble": reason }), || {
            vec![format!("node {name:?} {what}")]
        });
        trouble
            .iter()
            .for_each(|error| output::explain("warning", error));
        Ok(Exit::done_if(trouble.is_none()))
    };
    match args.action {
        Action::Add {
            name,
            ticket,
            provider,
        } => tell(
            &name,
            "is added".into(),
            owner.add_node(&name, &ticket, provider.as_deref())?,
        ),
        Action::SetAddress { name, address } => tell(
            &name,
            format!("is now at {address}"),
            owner.set_address(&name, &address)?,
        ),
        Action::Ack { name } => owner
            .order(&Order::AcknowledgeNode(name.clone()))
            .and_then(|()| tell(&name, "is trusted again".into(), None)),
        Action::Rm { name, force } => match owner.remove_node(&name, force)? {
            0 => tell(&name, "is removed".into(), None),
            held => tell(
                &name,
                format!(
                    "is removed, with {}; `holdfast repair` makes new ones from those that are \
                     left",
                    count(held, "replica", "replicas")
                ),
                None,
            ),
        },
        Action::Drain { name, cancel: true } => owner
            .set_draining(&name, false)
            .and_then(|()| tell(&name, "is in use again".into(), None)),
        Action::Drain {
            name,
            cancel: false,
        } => {
            owner.set_draining(&name, true)?;
            let incidents = owner.repair(&Repair::default(), &Bar::default())?;
            if !context.json() {
                output::lines(repair::describe(&incidents));
            }
            // Asked first, so that a put that ends in between is seen in the snapshot.
            let is_receiving = owner.is_receiving(&name)?;
            let snapshot = owner.snapshot()?;
            let unknown = |why: &str| Some(Error::failed(why).hint("run this again later"));
            match snapshot
                .replicas
                .iter()
                .filter(|replica| replica.node == name)
                .count()
            {
                0 if is_receiving => tell(
                    &name,
                    "is draining".into(),
                    unknown("a put is still storing data there"),
                ),
                0 if snapshot.unlisted().contains(&name) => tell(
                    &name,
                    "is draining".into(),
                    unknown("what it holds has not been listed"),
                ),
                0 => tell(&name, "is empty, and can be removed".into(), None),
                left => {
                    let trouble = Error::failed(format!(
                        "it still holds {}",
                        count(left, "replica", "replicas")
                    ));
                    tell(
                        &name,
                        "is draining".into(),
                        Some(trouble.hint(
                            "add a node that can take them; `holdfast repair` and `holdfast run` \
                             go on with it",
                        )),
                    )
                }
            }
        }
        Action::Ls => {
            let nodes = owner.snapshot()?.nodes;
            let ticket = |node: &snapshot::Node| format!("{}@{}", node.id, node.address);
            let row = |node: &snapshot::Node| {
                let state = format!(
                    "{}{}",
                    node.state,
                    if node.draining { ", draining" } else { "" }
                );
                let free = node.free_bytes.map_or("-".into(), size);
                [
                    node.name.clone(),
                    node.provider.clone(),
                    state,
                    node.replicas.to_string(),
                    size(node.stored_bytes),
                    free,
                    ticket(node),
                ]
            };
            let mut listed = json!(nodes);
            for (at, node) in nodes.iter().enumerate() {
                listed[at]["ticket"] = ticket(node).into();
            }
            context.report(&json!({ "nodes": listed }), || {
                table(
                    [
                        "NODE", "PROVIDER", "STATE", "REPLICAS", "STORED", "FREE", "TICKET",
                    ],
                    nodes.iter().map(row),
                )
            });
            Ok(Exit::Done)
        }
    }
}
