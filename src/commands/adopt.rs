use std::path::PathBuf;
use std::time::Duration;

use cluster::{
    Adopt, AdoptSource, At, Bandwidth, Owner, Result, Stored, Synced, Vanished, settings,
};
use por::Scheme;
use serde_json::json;
use snapshot::{Replica, Snapshot, State};

use super::flags::{Excluding, Rhythm, Waiting};
use super::put::conclude;
use super::status;
use crate::context::{Context, overrule};
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;

/// Protect the mirrors of a folder, such as a restic repository; run it again when the folder changes
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast adopt /srv/restic --name restic --at nas:backups/restic --exclude locks\n  \
                  holdfast adopt /srv/restic --name restic --sync --at usb:restic b2:restic\n  \
                  holdfast adopt --from b2 --name restic --at b2:restic"
)]
pub struct Args {
    /// Your own copy of the folder
    #[arg(required_unless_present = "from", conflicts_with = "from")]
    path: Option<PathBuf>,
    /// With no copy of your own: the node whose mirror is the source
    #[arg(long, value_name = "NODE", conflicts_with_all = ["exclude_caches", "one_file_system"])]
    from: Option<String>,
    /// With --from: the files that have vanished there were pruned, and are no loss
    #[arg(long, requires = "from", conflicts_with = "path")]
    pruned: bool,
    /// Bring the writable mirrors up to date, as plain files
    #[arg(long)]
    sync: bool,
    /// With --sync: for how long what is removed or replaced on a mirror can be restored [default: 30d]
    #[arg(long, value_name = "DURATION", requires = "sync", value_parser = settings::duration_or_zero)]
    keep_pruned: Option<Duration>,
    /// The archive's name
    #[arg(long)]
    name: String,
    /// A mirror, below an export of its node or store
    #[arg(long, value_name = "NODE:EXPORT[/SUBPATH]", required = true, num_args = 1..)]
    at: Vec<At>,
    /// Leave out what matches; a pattern without a slash matches a name at any depth
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    #[command(flatten)]
    excluding: Excluding,
    #[command(flatten)]
    rhythm: Rhythm,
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
    let vanished = if args.pruned {
        Vanished::Pruned
    } else {
        Vanished::Lost
    };
    let source = match args.from {
        Some(node) => AdoptSource::Mirror { node, vanished },
        None => AdoptSource::Folder(args.path.unwrap_or_default()),
    };
    let keep_pruned = args.keep_pruned.unwrap_or(owner.config().keep_pruned);
    let adopt = Adopt {
        name: args.name,
        source,
        sync: args.sync.then_some(keep_pruned),
        at: args.at,
        exclude: args.exclude,
        also_exclude: args.excluding.after(Vec::new())?,
        scheme: args.scheme,
        allow_shrink: args.allow_shrink,
        every: args.rhythm.every,
    };
    let adopted = owner.adopt(&adopt, &Bar::default())?;
    let stored = &adopted.stored;
    let snapshot = status::snapshot(&owner, Some(&adopt.name))?;

    let mut report = json!(adopted);
    report["traffic"] = json!(owner.traffic());
    report["parity"] = json!(snapshot.archives.first().and_then(|archive| archive.parity));
    context.report(&report, || {
        let mut lines = vec![describe(&adopt.name, stored)];
        lines.extend(adopted.synced.iter().map(describe_sync));
        lines.extend(snapshot.archives.iter().filter_map(status::parity));
        lines
    });

    status::note_due_merges(&snapshot);
    let is_synced = warn_of_mirrors(&adopted.synced, &snapshot);

    let mut doubted = snapshot.replicas;
    doubted.retain(|replica| replica.state != State::Healthy);
    for replica in &doubted {
        output::warn(&describe_doubt(replica));
    }

    let complete = conclude(stored) == Exit::Done && is_synced && doubted.is_empty();
    if doubted.iter().any(|replica| replica.damaged) {
        return Ok(Exit::Damage);
    }
    Ok(Exit::done_if(complete))
}

/// False if some mirror is not up to date.
fn warn_of_mirrors(synced: &[Synced], snapshot: &Snapshot) -> bool {
    for warning in snapshot.archives.iter().filter_map(status::thin_parity) {
        output::warn(&warning);
    }
    for mirror in synced {
        for trouble in &mirror.troubles {
            output::warn(&format!(
                "the mirror on {:?} is not up to date: {trouble}",
                mirror.node
            ));
        }
    }
    synced.iter().all(|mirror| mirror.troubles.is_empty())
}

fn describe(name: &str, stored: &Stored) -> String {
    format!(
        "adopted {name:?}: {}, of which {} was coded now, on {}",
        size(stored.bytes),
        size(stored.new_bytes),
        stored.nodes.join(", ")
    )
}

fn describe_sync(mirror: &Synced) -> String {
    let mut line = format!(
        "synced {:?}: copied {} ({})",
        mirror.node,
        count(mirror.copied_files, "file", "files"),
        size(mirror.copied_bytes)
    );
    if let Some(until) = mirror.kept_until {
        let versions = Vec::from_iter(
            mirror
                .kept_versions
                .iter()
                .map(|number| format!("`holdfast get --version {number}`")),
        )
        .join(" or ");
        line += &format!(
            ", replaced {} and removed {}; {versions} has those until {until}",
            mirror.replaced_files, mirror.removed_files
        );
    }
    line
}

fn describe_doubt(replica: &Replica) -> String {
    let note = replica.note.as_deref().unwrap_or("see `holdfast status`");
    format!(
        "volume {} on {:?} is {}: {note}",
        replica.volume, replica.node, replica.state
    )
}
