use std::path::PathBuf;

use cluster::{Adopt, At, Bandwidth, Owner, Result, Stored, settings};
use por::Scheme;
use serde_json::json;
use snapshot::{Replica, State};

use super::flags::{Excluding, Waiting};
use super::put::conclude;
use super::status;
use crate::context::{Context, overrule};
use crate::output::{self, Exit, size};
use crate::progress::Bar;

/// Protect a folder that the nodes have a mirror of already; run it again when the folder changes
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast adopt /srv/restic --name restic --at \
                        nas:backups/restic --exclude locks"
)]
pub struct Args {
    /// Your own copy of the folder
    path: PathBuf,
    /// The archive's name
    #[arg(long)]
    name: String,
    /// A mirror, below a folder that its node serves with --export
    #[arg(long, value_name = "NODE:EXPORT[/SUBPATH]", required = true, num_args = 1..)]
    at: Vec<At>,
    /// Leave out what matches; a pattern without a slash matches a name at any depth
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    #[command(flatten)]
    excluding: Excluding,
    /// How the mirrors are audited: sw or fountain [default: sw]
    #[arg(long)]
    scheme: Option<Scheme>,
    /// Accept a version with no files, under a tenth of the bytes before, or an empty mount point
    #[arg(long)]
    allow_shrink: bool,
    /// Send no faster than this, such as 10MB/s or "08:00,1MB/s 20:00,off"
    #[arg(long, value_name = "RATE", env = "HOLDFAST_PUT_BANDWIDTH", value_parser = settings::bandwidth)]
    bandwidth: Option<Bandwidth>,
    #[command(flatten)]
    waiting: Waiting,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::open, |config| {
        overrule(&mut config.put_bandwidth, &args.bandwidth);
        args.waiting.apply(config);
    })?;
    let adopt = Adopt {
        name: args.name,
        at: args.at,
        exclude: args.exclude,
        also_exclude: args.excluding.after(Vec::new())?,
        scheme: args.scheme,
        allow_shrink: args.allow_shrink,
    };
    let stored = owner.adopt(&args.path, &adopt, &Bar::default())?;

    let mut report = json!(stored);
    report["traffic"] = json!(owner.traffic());
    context.report(&report, || vec![describe(&adopt.name, &stored)]);

    let snapshot = status::snapshot(&owner, Some(&adopt.name))?;
    status::note_due_merges(&snapshot);

    let mut doubted = snapshot.replicas;
    doubted.retain(|replica| replica.state != State::Healthy);
    for replica in &doubted {
        output::warn(&describe_doubt(replica));
    }

    let complete = conclude(&stored) == Exit::Done && doubted.is_empty();
    if doubted.iter().any(|replica| replica.damaged) {
        return Ok(Exit::Damage);
    }
    Ok(Exit::done_if(complete))
}

fn describe(name: &str, stored: &Stored) -> String {
    format!(
        "adopted {name:?}: {}, of which {} was coded now, on {}",
        size(stored.bytes),
        size(stored.new_bytes),
        stored.nodes.join(", ")
    )
}

fn describe_doubt(replica: &Replica) -> String {
    let note = replica.note.as_deref().unwrap_or("see `holdfast status`");
    format!(
        "volume {} on {:?} is {}: {note}",
        replica.volume, replica.node, replica.state
    )
}
