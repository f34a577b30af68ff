use std::path::PathBuf;

use cluster::{Bandwidth, Destination, Error, Get, Method, Owner, Result, settings};
use serde_json::json;

use super::flags::Waiting;
use crate::context::{Context, overrule};
use crate::output::{Exit, size};
use crate::progress::Bar;

/// Restore an archive: by download, by decoding, or by extraction if it must
#[derive(clap::Args)]
#[command(disable_version_flag = true, alias = "restore")]
#[command(
    after_help = "Examples:\n  holdfast get photos ./photos\n  holdfast get photos cat.jpg \
                        --path 2026/cat.jpg --version 3\n  holdfast get shop - | psql shop\n  holdfast get photos --check"
)]
pub struct Args {
    name: String,
    /// The file or folder to make; - is standard output
    #[arg(required_unless_present = "check", conflicts_with = "check")]
    out: Option<PathBuf>,
    /// A drill: restore and verify, and keep nothing
    #[arg(long, conflicts_with = "overwrite")]
    check: bool,
    /// The way to try first: download, decode or extract [default: download]
    #[arg(long)]
    method: Option<Method>,
    /// Use this node alone
    #[arg(long, value_name = "NODE")]
    from: Option<String>,
    /// The version to restore [default: the newest]
    #[arg(long, value_name = "N")]
    version: Option<u32>,
    /// Restore only this path of a folder
    #[arg(long)]
    path: Option<PathBuf>,
    /// Replace files that are in the way; others are left as they are
    #[arg(long, visible_alias = "force")]
    overwrite: bool,
    /// Fetch no faster than this, such as 10MB/s or "08:00,1MB/s 20:00,off"
    #[arg(long, value_name = "RATE", env = "HOLDFAST_GET_BANDWIDTH", value_parser = settings::bandwidth)]
    bandwidth: Option<Bandwidth>,
    #[command(flatten)]
    waiting: Waiting,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let piped = args.out.as_ref().is_some_and(|out| out.as_os_str() == "-");
    if piped && context.json() {
        return Err(
            Error::usage("the data and the JSON cannot both go to standard output")
                .hint("name a file, or leave out --json"),
        );
    }

    let owner = context.open(Owner::open, |config| {
        overrule(&mut config.get_bandwidth, &args.bandwidth);
        args.waiting.apply(config);
    })?;
    let get = Get {
        name: args.name,
        version: args.version,
        path: args.path,
        from: args.from,
        overwrite: args.overwrite,
        method: args.method.unwrap_or_default(),
    };

    if piped {
        let mut stdout = std::io::stdout();
        owner.get(&get, Destination::Stream(&mut stdout), &Bar::default())?;
        return Ok(Exit::Done);
    }
    let destination = args
        .out
        .as_deref()
        .map_or(Destination::Nowhere, Destination::Path);
    let got = owner.get(&get, destination, &Bar::default())?;

    let report = json!({
        "method": got.method,
        "bytes": got.bytes,
        "version": got.version,
        "damaged_files": got.damaged,
        "skipped": got.skipped,
        "collapsed": got.collapsed,
        "incomplete": got.incomplete,
        "traffic": owner.traffic(),
    });
    let done = match &args.out {
        Some(out) => format!(
            "restored {:?} version {} to {}",
            get.name,
            got.version,
            out.display()
        ),
        None => format!(
            "verified {:?} version {}, and kept nothing",
            get.name, got.version
        ),
    };
    let text = format!("{done}: {}, by {}", size(got.bytes), got.method.noun());
    context.report(&report, || vec![text]);
    Ok(Exit::Done)
}
