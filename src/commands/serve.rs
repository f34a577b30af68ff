use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cluster::{Error, Result, settings};
use monitor::http::Pages;
use monitor::metrics::Page;
use node::{Export, Fault, Node, Options};
use serde_json::json;
use tokio::runtime::Handle;
use wire::{Address, Ticket};

use crate::context::Context;
use crate::monitoring::serve_metrics;
use crate::node_config::NodeConfig;
use crate::output::{self, Exit};

/// Run a node, which holds replicas and answers challenges
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast serve --init --dir /srv/node --listen 0.0.0.0:7440 \
                        --allow OWNER_ID\n  holdfast serve --config /etc/holdfast/node.toml"
)]
pub struct Args {
    /// Read settings from this file; flags and the environment beat it
    #[arg(long, env = "HOLDFAST_NODE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Make a new node if the folder holds none
    #[arg(long)]
    init: bool,
    #[command(flatten)]
    settings: NodeConfig,
    /// Misbehave, as a drill: lie=0.2, forge=0.3, refuse=0.9, stall, no-download or delay=300ms
    #[arg(long, value_name = "FAULT")]
    fault: Vec<Fault>,
}

/// Prometheus gives up on a scrape after 10 s, and would then learn nothing of a store that hangs.
const PROBE: Duration = Duration::from_secs(3);

struct NodePages {
    node: Arc<Node>,
    runtime: Handle,
}

impl Pages for NodePages {
    fn metrics(&self) -> std::result::Result<String, String> {
        let mut page = Page::default();
        let stats = self.node.stats();
        let free = self.runtime.block_on(self.node.free_bytes(PROBE));

        page.gauge(
            "store_available",
            "1 if the node's storage answers",
            f64::from(free.is_ok()),
        );
        if let Ok(Some(free)) = free {
            page.gauge(
                "store_free_bytes",
                "Room left on the disk or in the quota",
                free as f64,
            );
        }

        let mut counter =
            |name, help, value: &AtomicU64| page.counter(name, help, value.load(Relaxed));
        counter(
            "served_challenges",
            "Challenges answered",
            &stats.challenges,
        );
        counter("served_denials", "Requests denied", &stats.denials);
        counter(
            "refused_strangers",
            "Connections from unlisted keys",
            &stats.strangers,
        );
        counter("received_bytes", "Bytes of uploads", &stats.bytes_received);
        counter(
            "sent_bytes",
            "Bytes of blocks and answers",
            &stats.bytes_sent,
        );

        Ok(page.text())
    }

    fn health(&self) -> std::result::Result<(), String> {
        match self.runtime.block_on(self.node.free_bytes(PROBE)) {
            Ok(_) => Ok(()),
            Err(denial) => Err(format!("the node {denial}")),
        }
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let from_file = match &args.config {
        Some(path) => settings::load(path)?,
        None => NodeConfig::default(),
    };
    let mut config = args.settings.over(from_file);
    let metrics = config.metrics;
    let advertise = config.advertise.take();
    let options = options(config, args.init, args.fault)?;

    let runtime = context.runtime();
    let node = runtime
        .block_on(Node::start(options))
        .map_err(|error| Error::refused(error.message).hint(error.hint))?;
    let node = Arc::new(node);

    if let Some(address) = metrics {
        let pages = NodePages {
            node: node.clone(),
            runtime: runtime.clone(),
        };
        serve_metrics(address, pages, runtime)?;
    }
    print_ticket(&ticket(&node, advertise), context);
    tracing::info!(address = %node.address(), "listening on UDP");
    if let Some(buffer) = wire::udp_buffer()
        && let Some(advice) = wire::udp_advice(buffer)
    {
        tracing::warn!(
            "UDP buffers of {} drop packets on a fast link; {advice}",
            output::size(buffer)
        );
    }

    let exit = context.until_signal(|| Ok(()));
    runtime.block_on(node.stop());
    exit
}

fn options(config: NodeConfig, init: bool, faults: Vec<Fault>) -> Result<Options> {
    let dir = config.dir.ok_or_else(|| missing("dir"))?;
    let listen = config.listen.ok_or_else(|| missing("listen"))?;
    if config.allow.is_empty() {
        return Err(missing("allow"));
    }

    let writable = config.export_writable.into_iter().map(|export| Export {
        writable: true,
        ..export
    });
    let exports = writable.chain(config.export).collect();

    Ok(Options {
        dir,
        listen,
        allow: config.allow,
        init,
        quota: config.quota,
        append_only: config.append_only.unwrap_or(false),
        disk_timeout: config.disk_timeout.unwrap_or(Options::DISK_TIMEOUT),
        faults,
        guest_rate: config.guest_rate.unwrap_or(Options::GUEST_RATE),
        store: config.store,
        instance_credentials: config.instance_credentials.unwrap_or(false),
        exports,
    })
}

fn missing(key: &str) -> Error {
    let hint = format!("give it, or set `{key}` in the file that --config names");
    Error::usage(format!("a node needs --{key}")).hint(hint)
}

/// Where owners are told to find the node.
fn ticket(node: &Node, advertise: Option<Address>) -> Ticket {
    let address = match advertise {
        None if node.address().ip().is_unspecified() => address_by_host_name(node),
        given => given,
    };

    let mut ticket = node.ticket();
    if let Some(address) = address {
        ticket.address = address;
    }
    ticket
}

fn address_by_host_name(node: &Node) -> Option<Address> {
    let system = rustix::system::uname();
    let host = system.nodename().to_string_lossy();
    let address = format!("{host}:{}", node.address().port());

    tracing::info!(
        "the ticket names this host as {address}; if owners know it otherwise, set --advertise"
    );
    address.parse().ok()
}

fn print_ticket(ticket: &Ticket, context: &Context) {
    let report = json!({ "ticket": ticket.to_string() });
    context.report(&report, || vec![format!("ticket: {ticket}")]);

    // A full log disk must not keep a node from serving; the exit code tells of it at the end.
    if let Err(error) = output::written() {
        tracing::error!("{error}; the ticket is {ticket}");
    }
}
