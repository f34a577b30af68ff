use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cluster::{Doing, Error, Result, settings};
use monitor::http::{self, Pages};
use monitor::metrics::Page;
use node::{Export, Fault, Node, Options};
use serde_json::json;
use tokio::runtime::Handle;
use wire::{Address, Ticket};

use crate::context::Context;
use crate::node_config::NodeConfig;
use crate::output::Exit;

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

struct NodePages(Arc<Node>, Handle);

impl Pages for NodePages {
    fn metrics(&self) -> std::result::Result<String, String> {
        let (mut page, stats, free) = (
            Page::default(),
            self.0.stats(),
            self.1.block_on(self.0.free_bytes()),
        );
        page.gauge(
            "store_available",
            "1 if the node's storage answers",
            f64::from(free.is_ok()),
        );
        free.iter().flatten().for_each(|&free| {
            page.gauge(
                "store_free_bytes",
                "Room left on the disk or in the quota",
                free as f64,
            )
        });
        for (name, help, counter) in [
            (
                "served_challenges",
                "Challenges answered",
                &stats.challenges,
            ),
            ("served_denials", "Requests denied", &stats.denials),
            (
                "refused_strangers",
                "Connections from unlisted keys",
                &stats.strangers,
            ),
            ("received_bytes", "Bytes of uploads", &stats.bytes_received),
            (
                "sent_bytes",
                "Bytes of blocks and answers",
                &stats.bytes_sent,
            ),
        ] {
            page.counter(name, help, counter.load(Relaxed));
        }
        Ok(page.text())
    }

    fn health(&self) -> std::result::Result<(), String> {
        self.1
            .block_on(self.0.free_bytes())
            .map(drop)
            .map_err(|denial| format!("the node {denial}"))
    }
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
    Ticket {
        address: address.unwrap_or(node.ticket().address),
        ..node.ticket()
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let config = args.settings.over(
        args.config
            .as_deref()
            .map(settings::load)
            .transpose()?
            .unwrap_or_default(),
    );
    let missing = |key: &str| {
        Error::usage(format!("a node needs --{key}")).hint(format!(
            "give it, or set `{key}` in the file that --config names"
        ))
    };
    let options = Options {
        dir: config.dir.ok_or_else(|| missing("dir"))?,
        listen: config.listen.ok_or_else(|| missing("listen"))?,
        allow: Some(config.allow)
            .filter(|owners| !owners.is_empty())
            .ok_or_else(|| missing("allow"))?,
        init: args.init,
        quota: config.quota,
        append_only: config.append_only.unwrap_or(false),
        disk_timeout: config.disk_timeout.unwrap_or(Options::DISK_TIMEOUT),
        faults: args.fault,
        guest_rate: config.guest_rate.unwrap_or(Options::GUEST_RATE),
        store: config.store,
        instance_credentials: config.instance_credentials.unwrap_or(false),
        exports: config
            .export_writable
            .into_iter()
            .map(|export| Export {
                writable: true,
                ..export
            })
            .chain(config.export)
            .collect(),
    };
    let runtime = context.runtime();
    let node = Arc::new(
        runtime
            .block_on(Node::start(options))
            .map_err(|error| Error::failed(error.message).hint(error.hint))?,
    );
    if let Some(address) = config.metrics {
        let bound = runtime.block_on(http::serve(
            address,
            Arc::new(NodePages(node.clone(), runtime.clone())),
        ));
        let bound = bound
            .doing(|| format!("serve metrics on {address}"))
            .map_err(|error| error.hint("choose another address"))?;
        tracing::info!("serving metrics at http://{bound}/metrics");
    }
    let ticket = ticket(&node, config.advertise).to_string();
    context.report(&json!({ "ticket": ticket }), || {
        vec![format!("ticket: {ticket}")]
    });
    // A full log disk must not keep a node from serving; the exit code tells of it at the end.
    if let Err(error) = crate::output::written() {
        tracing::error!("{error}; the ticket is {ticket}");
    }
    tracing::info!(address = %node.address(), "listening on UDP");
    let exit = context.until_signal(|| Ok(()));
    runtime.block_on(node.stop());
    exit
}
