use std::sync::Arc;

use cluster::{Caution, Error, FleetFault, Merges, Owner, Repair, Result};
use node::IfEmpty;
use serde_json::json;
use snapshot::Snapshot;
use snapshot::{Node, Order};
use wire::{Address, Place, Ticket};

use super::repair;
use crate::context::Context;
use crate::node_setup::SetupFlags;
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;
use crate::table::table;
use crate::whereabouts::{Whereabouts, place_in};

/// Manage the fleet
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast node add nas TICKET --provider home\n  holdfast node add usb /mnt/usb/holdfast\n  holdfast \
                        node drain nas && holdfast node rm nas"
)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a node or a store, and take in any replicas of yours that it holds
    Add {
        name: String,
        /// The ticket that `holdfast serve` prints. Or, for a store with no node, an absolute path,
        /// s3://BUCKET/PREFIX[?endpoint=URL&region=R&profile=P], sftp://USER@HOST[:PORT]/PATH or rclone:REMOTE:PATH
        #[arg(value_name = "TICKET|PLACE")]
        ticket: String,
        /// Who runs it; copies go to different providers [default: the node's name]
        #[arg(long)]
        provider: Option<String>,
        #[command(flatten)]
        setup: SetupFlags,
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
        /// HOST:PORT, the node's new ticket, or a store's new place
        address: String,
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

    let change = match args.action {
        Action::Ls => return list(&owner, context),
        Action::Add {
            name,
            ticket,
            provider,
            setup,
        } => add(&owner, name, &ticket, provider.as_deref(), setup, context)?,
        Action::SetAddress { name, address } => set_address(&owner, name, &address, context)?,
        Action::Ack { name } => acknowledge(&owner, name)?,
        Action::Rm { name, force } => {
            let caution = if force {
                Caution::Forced
            } else {
                Caution::Usual
            };
            let held = owner.remove_node(&name, caution)?;
            removed(name, held)
        }
        Action::Drain { name, cancel } if cancel => cancel_drain(&owner, name)?,
        Action::Drain { name, .. } => drain(&owner, name, context)?,
    };
    Ok(change.report(context))
}

/// What became of a node.
struct Change {
    name: String,
    /// The rest of a sentence about it.
    what: String,
    /// What keeps the change from being complete.
    trouble: Option<Error>,
}

impl Change {
    fn new(name: String, what: impl Into<String>, trouble: Option<Error>) -> Change {
        Change {
            name,
            what: what.into(),
            trouble,
        }
    }

    fn report(&self, context: &Context) -> Exit {
        let reason = self.trouble.as_ref().map(|error| &error.message);
        let report = json!({ "node": self.name, "trouble": reason });
        context.report(&report, || {
            vec![format!("node {:?} {}", self.name, self.what)]
        });

        if let Some(error) = &self.trouble {
            output::explain("warning", error);
        }
        Exit::done_if(self.trouble.is_none())
    }
}

/// A name or a place that is known gets no new store, since its disk may only be away.
fn add(
    owner: &Owner,
    name: String,
    text: &str,
    provider: Option<&str>,
    setup: SetupFlags,
    context: &Context,
) -> Result<Change> {
    let whereabouts = Whereabouts::parse(text)?;
    let setup = setup.for_the_node_at(&whereabouts)?;
    let is_there =
        |node: &Node| node.address.trim_end_matches('/') == text.trim().trim_end_matches('/');
    let is_known = owner
        .snapshot()?
        .nodes
        .iter()
        .any(|node| node.name == name || is_there(node));

    let ticket = whereabouts.ticket(
        if is_known {
            IfEmpty::Fail
        } else {
            IfEmpty::Create
        },
        context,
    )?;
    let trouble = owner.add_node(&name, &ticket, provider, &setup)?;
    let what = if is_known { "is updated" } else { "is added" };
    Ok(Change::new(name, what, trouble))
}

fn set_address(owner: &Owner, name: String, text: &str, context: &Context) -> Result<Change> {
    let address = match place_in(text)? {
        Some(place) => same_store(owner, &name, place, context)?,
        None => address(text)
            .map_err(|why| Error::usage(why).hint("see `holdfast node set-address --help`"))?,
    };

    let trouble = owner.set_address(&name, &address)?;
    Ok(Change::new(name, format!("is now at {address}"), trouble))
}

/// Fails if another store lies at that place than the one of this `name`.
fn same_store(owner: &Owner, name: &str, place: Address, context: &Context) -> Result<Address> {
    let found = Whereabouts::Store(place).ticket(IfEmpty::Fail, context)?;

    let nodes = owner.snapshot()?.nodes;
    if nodes
        .iter()
        .any(|node| node.name == name && node.id != found.node.to_string())
    {
        let message = format!("{} holds another store than {name:?}", found.address);
        return Err(Error::refused(message).hint("add it under a name of its own"));
    }
    Ok(found.address)
}

fn acknowledge(owner: &Owner, name: String) -> Result<Change> {
    owner.order(&Order::AcknowledgeNode(name.clone()))?;
    Ok(Change::new(name, "is trusted again", None))
}

fn removed(name: String, held: usize) -> Change {
    if held == 0 {
        return Change::new(name, "is removed", None);
    }

    let what = format!(
        "is removed, with {}; `holdfast repair` makes new ones from those that are left",
        count(held, "replica", "replicas")
    );
    Change::new(name, what, None)
}

fn cancel_drain(owner: &Arc<Owner>, name: String) -> Result<Change> {
    owner.stop_draining(&name)?;
    Ok(Change::new(name, "is in use again", None))
}

fn drain(owner: &Arc<Owner>, name: String, context: &Context) -> Result<Change> {
    owner.start_draining(&name)?;
    let repair = Repair {
        merges: Merges::None,
        ..Repair::default()
    };
    let incidents = owner.repair(&repair, &Bar::default())?;
    if !context.json() {
        output::lines(repair::describe(&incidents));
    }

    let trouble = why_not_empty(owner, &name)?;
    let what = match trouble {
        Some(_) => "is draining",
        None => "is empty, and can be removed",
    };
    Ok(Change::new(name, what, trouble))
}

fn holds_a_mirror(snapshot: &Snapshot, name: &str) -> bool {
    let mut adopted = snapshot
        .archives
        .iter()
        .filter(|archive| archive.parity.is_some());
    adopted.any(|archive| {
        snapshot
            .replicas
            .iter()
            .any(|replica| replica.node == name && replica.archive == archive.name)
    })
}

fn why_not_empty(owner: &Owner, name: &str) -> Result<Option<Error>> {
    // Asked first, so that a put that ends in between is seen in the snapshot.
    let is_receiving = owner.is_receiving(name)?;
    let snapshot = owner.snapshot()?;

    let left = snapshot
        .replicas
        .iter()
        .filter(|replica| replica.node == name)
        .count();
    if left > 0 {
        let message = format!("it still holds {}", count(left, "replica", "replicas"));
        let hint = if holds_a_mirror(&snapshot, name) {
            "a mirror is not moved: run `holdfast adopt --sync` with another node after --at in place of this one"
        } else {
            "add a node that can take them; `holdfast repair` and `holdfast run` go on with it"
        };
        return Ok(Some(Error::refused(message).hint(hint)));
    }

    let why = if is_receiving {
        "a put is still storing data there"
    } else if snapshot.unlisted().iter().any(|unlisted| unlisted == name) {
        "what it holds has not been listed"
    } else {
        return Ok(None);
    };
    Ok(Some(
        Error::new(FleetFault::InDoubt, why).hint("run this again later"),
    ))
}

fn list(owner: &Owner, context: &Context) -> Result<Exit> {
    let nodes = owner.snapshot()?.nodes;

    let mut listed = json!(nodes);
    for (at, node) in nodes.iter().enumerate() {
        listed[at]["ticket"] = ticket(node).into();
    }

    let header = [
        "NODE", "PROVIDER", "STATE", "REPLICAS", "STORED", "FREE", "TICKET",
    ];
    context.report(&json!({ "nodes": listed }), || {
        table(header, nodes.iter().map(row))
    });
    Ok(Exit::Done)
}

fn row(node: &Node) -> [String; 7] {
    let draining = if node.draining { ", draining" } else { "" };
    let away = if node.away_until.is_some() {
        ", away"
    } else {
        ""
    };

    [
        node.name.clone(),
        node.provider.clone(),
        format!("{}{draining}{away}", node.state),
        node.replicas.to_string(),
        size(node.stored_bytes),
        node.free_bytes.map_or("-".into(), size),
        ticket(node),
    ]
}

/// What `recover` takes.
fn ticket(node: &Node) -> String {
    if Place::is_meant(&node.address) {
        return node.address.clone();
    }
    format!("{}@{}", node.id, node.address)
}
