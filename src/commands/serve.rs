use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use cluster::{Error, Result, settings};
use node::{Fault, Node, Options};
use serde_json::json;
use wire::{Address, PeerId, Ticket};

use crate::context::Context;
use crate::output::Exit;

/// Run a node, which holds replicas and answers challenges
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast serve --init --dir /srv/node --listen 0.0.0.0:7440 --allow OWNER_ID"
)]
pub struct Args {
    /// The folder with the node's key and its replicas
    #[arg(long)]
    dir: PathBuf,
    /// The UDP address to listen on; port 0 picks a port
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    listen: SocketAddr,
    /// The owners to serve, as `holdfast id` prints them
    #[arg(long, value_name = "ID", required = true, num_args = 1.., value_delimiter = ',')]
    allow: Vec<PeerId>,
    /// Make a new node if the folder holds none
    #[arg(long)]
    init: bool,
    /// The address to put in the ticket, if owners reach this node at another than it listens on
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<Address>,
    /// The most to store, such as 500GB
    #[arg(long, value_name = "SIZE", value_parser = settings::size)]
    quota: Option<u64>,
    /// Refuse to delete, so that a stolen owner's key cannot destroy what is here
    #[arg(long)]
    append_only: bool,
    /// Call the disk unavailable when it takes this long [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = settings::duration)]
    disk_timeout: Option<Duration>,
    /// Misbehave, as a drill: lie=0.2, forge=0.3, refuse=0.9, stall, no-download or delay=300ms
    #[arg(long, value_name = "FAULT")]
    fault: Vec<Fault>,
}

pub fn socket_address(text: &str) -> std::result::Result<SocketAddr, String> {
    let resolved = text.trim().to_socket_addrs().ok().and_then(|mut all| all.next());
    resolved.ok_or_else(|| {
        format!(
            "{text:?} is no address to listen on; write one as \"0.0.0.0:7440\" or \"[::]:7440\""
        )
    })
}

/// Where owners are told to find the node.
fn ticket(node: &Node, advertise: Option<Address>) -> Ticket {
    let by_name = || {
        let address = format!(
            "{}:{}",
            rustix::system::uname().nodename().to_string_lossy(),
            node.address().port()
        );
        tracing::info!(
            "the ticket names this host as {address}; if owners know it otherwise, set --advertise"
        );
        address.parse().ok()
    };
    let address =
        advertise.or_else(|| node.address().ip().is_unspecified().then(by_name).flatten());
    Ticket { address: address.unwrap_or(node.ticket().address), ..node.ticket() }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let Args { dir, listen, allow, init, advertise, quota, append_only, disk_timeout, fault } =
        args;
    let disk_timeout = disk_timeout.unwrap_or(Options::DISK_TIMEOUT);
    let options =
        Options { dir, listen, allow, init, quota, append_only, disk_timeout, faults: fault };
    let node = context
        .runtime()
        .block_on(async { Node::start(options) })
        .map_err(|error| Error::failed(error.message).hint(error.hint))?;
    let ticket = ticket(&node, advertise).to_string();
    context.report(&json!({ "ticket": ticket }), || vec![format!("ticket: {ticket}")]);
    tracing::info!(address = %node.address(), "listening on UDP");
    let exit = context.until_signal(|| Ok(()));
    context.runtime().block_on(node.stop());
    exit
}
