use std::path::PathBuf;

use cluster::{Owner, Put, Result, Source, Stored, settings};
use por::Scheme;

use crate::context::Context;
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;

/// Store a file, a folder or standard input; an existing name gets a new version
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast put ~/photos --name photos\n  pg_dump shop | holdfast put - --name shop --copies 3"
)]
pub struct Args {
    /// What to store; - is standard input
    path: PathBuf,
    /// The archive's name
    #[arg(long)]
    name: String,
    /// How many replicas to keep, each on a node of its own [default: 2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    copies: Option<u8>,
    /// The nodes to use; each gets a copy unless --copies says otherwise
    #[arg(long, value_name = "NODE,…", value_delimiter = ',')]
    on: Vec<String>,
    /// How the replicas are audited [default: sw]
    #[arg(long, env = "HOLDFAST_SCHEME")]
    scheme: Option<Scheme>,
    /// Send no faster than this, such as 10MB/s
    #[arg(long, value_name = "RATE", env = "HOLDFAST_PUT_BANDWIDTH", value_parser = settings::rate)]
    bandwidth: Option<u64>,
}

fn describe(stored: &Stored) -> String {
    let Stored { name, version, bytes, new_bytes, scheme, nodes, .. } = stored;
    format!(
        "stored {name:?} version {version}: {}, {} new, under {scheme} on {}",
        size(*bytes),
        size(*new_bytes),
        nodes.join(", ")
    )
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::open, |config| {
        config.put_bandwidth = args.bandwidth.or(config.put_bandwidth)
    })?;
    let put = Put { name: args.name, copies: args.copies, on: args.on, scheme: args.scheme };
    let mut input = std::io::stdin().lock();
    let source = if args.path.as_os_str() == "-" {
        Source::Stream(&mut input)
    } else {
        Source::Path(&args.path)
    };
    let stored = owner.put(source, &put, &Bar::default())?;
    context.report(&stored, || vec![describe(&stored)]);
    let short = stored.copies < stored.copies_wanted;
    if short {
        output::remark(
            "warning",
            &format!(
                "only {} of {} copies were placed, on {}",
                stored.copies,
                stored.copies_wanted,
                stored.nodes.join(", ")
            ),
        );
        output::remark(
            "hint",
            "`holdfast run` and `holdfast repair` place the rest once a node can take them",
        );
    }
    if !stored.skipped.is_empty() {
        output::remark(
            "warning",
            &format!("{} skipped", count(stored.skipped.len(), "path was", "paths were")),
        );
    }
    Ok(Exit::done_if(!short && stored.skipped.is_empty()))
}
