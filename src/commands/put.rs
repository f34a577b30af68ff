use std::ffi::OsString;
use std::path::PathBuf;

use cluster::{Bandwidth, Owner, Pattern, Put, Result, Source, Stored, View, Wishes, settings};
use por::Scheme;
use snapshot::Snapshot;

use super::flags::{Excluding, Rhythm, Waiting};
use super::status;
use crate::context::{Context, overrule};
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;

/// Store a file, a folder or standard input; an existing name gets a new version, kept as the last one is
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast put ~/photos --name photos\n  holdfast put --name \
                        shop --copies 3 --exec pg_dump shop"
)]
pub struct Args {
    /// What to store; - is standard input
    #[arg(required_unless_present = "exec", conflicts_with = "exec")]
    path: Option<PathBuf>,
    /// Store this command's output, and nothing if it fails; all that follows belongs to it
    #[arg(long, value_name = "COMMAND", num_args = 1.., allow_hyphen_values = true)]
    exec: Vec<OsString>,
    /// Accept a version with no files, under a tenth of the bytes before, or an empty mount point
    #[arg(long)]
    allow_shrink: bool,
    /// Leave out what matches, as restic does: *.tmp, node_modules, /home/*/.cache, or !keep to take back in
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    exclude: Vec<Pattern>,
    #[command(flatten)]
    excluding: Excluding,
    #[command(flatten)]
    rhythm: Rhythm,
    /// The archive's name
    #[arg(long)]
    name: String,
    /// How many replicas to keep, each on a node of its own [default: 2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    copies: Option<u8>,
    /// Code each volume into N shares on N nodes, of which any K restore it
    #[arg(long, value_name = "K/N", conflicts_with = "copies", value_parser = spread)]
    spread: Option<Spread>,
    /// The nodes to use; each gets a copy unless --copies says otherwise
    #[arg(long, value_name = "NODE,…", value_delimiter = ',')]
    on: Vec<String>,
    /// How the replicas are audited [default: sw]
    #[arg(long, env = "HOLDFAST_SCHEME")]
    scheme: Option<Scheme>,
    #[command(flatten)]
    code: Code,
    /// Send no faster than this, such as 10MB/s or "08:00,1MB/s 20:00,off"
    #[arg(long, value_name = "RATE", env = "HOLDFAST_PUT_BANDWIDTH", value_parser = settings::bandwidth)]
    bandwidth: Option<Bandwidth>,
    #[command(flatten)]
    waiting: Waiting,
}

/// The choices within a scheme.
#[derive(clap::Args)]
pub struct Code {
    /// Under bjo: the inner code, from Table 1 of its paper [default: 2]
    #[arg(long, value_name = "1..5", value_parser = clap::value_parser!(u8).range(1..=5))]
    pub inner: Option<u8>,
    /// Parity blocks in a stripe of 223; fewer take less room and need longer rounds [default: 32]
    #[arg(long, value_name = "16..32", value_parser = clap::value_parser!(u8).range(16..=32))]
    pub parity: Option<u8>,
}

/// Any `needed` of the `shares` restore a volume.
#[derive(Clone, Copy)]
struct Spread {
    needed: u8,
    shares: u8,
}

fn spread(text: &str) -> std::result::Result<Spread, String> {
    if let Some((needed, shares)) = text.split_once('/')
        && let Ok(needed) = needed.trim().parse()
        && let Ok(shares) = shares.trim().parse()
        && (1..=shares).contains(&needed)
        && shares <= 64
    {
        return Ok(Spread { needed, shares });
    }

    Err("write it as K/N, such as 4/6, with K from 1 to N, and N at most 64".into())
}

fn describe(stored: &Stored) -> String {
    let Stored {
        name,
        version,
        bytes,
        new_bytes,
        scheme,
        nodes,
        ..
    } = stored;

    format!(
        "stored {name:?} version {version}: {}, {} new, under {scheme} on {}",
        size(*bytes),
        size(*new_bytes),
        nodes.join(", ")
    )
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::open, |config| {
        overrule(&mut config.put_bandwidth, &args.bandwidth);
        args.waiting.apply(config);
    })?;
    let put = Put {
        name: args.name,
        wishes: Wishes {
            copies: args.spread.map(|spread| spread.shares).or(args.copies),
            on: args.on,
            scheme: args.scheme,
            inner: args.code.inner,
            parity: args.code.parity,
            needed: args.spread.map(|spread| spread.needed),
        },
        allow_shrink: args.allow_shrink,
        every: args.rhythm.every,
        exclude: args.excluding.after(args.exclude)?,
    };

    let mut input = std::io::stdin().lock();
    let source = match (&args.path, &args.exec[..]) {
        (Some(path), _) if path.as_os_str() == "-" => Source::Stream(&mut input),
        (Some(path), _) => Source::Path(path),
        (None, [dashes, command @ ..]) if dashes == "--" => Source::Command(command),
        (None, command) => Source::Command(command),
    };
    let stored = owner.put(source, &put, &Bar::default())?;
    context.report(&stored, || vec![describe(&stored)]);

    warn_of_changed_layout(&owner, &stored)?;
    let mut snapshot = owner.snapshot()?;
    snapshot.narrow_to(&stored.name);
    warn_of_single_provider(&snapshot, &stored);
    status::note_due_merges(&snapshot);

    if stored.scheme.keeps_secrets() {
        output::remark(
            "important",
            "this scheme's pads are in the catalog alone. `recover` brings back the data, and \
             `repair` must then upload it again.",
        );
    }
    Ok(conclude(&stored))
}

fn warn_of_changed_layout(owner: &Owner, stored: &Stored) -> Result<()> {
    let versions = owner.versions(Some(&stored.name), View::Kept)?;

    if let [.., old, new] = &versions[..]
        && (old.kind != new.kind || old.scheme != new.scheme)
    {
        output::warn(&format!(
            "this version is kept as {} under {}, and the one before as {} under {}",
            new.kind, new.scheme, old.kind, old.scheme
        ));
    }
    Ok(())
}

fn warn_of_single_provider(snapshot: &Snapshot, stored: &Stored) {
    let vital = snapshot
        .providers
        .iter()
        .find(|provider| provider.would_lose.contains(&stored.name));
    if let Some(provider) = vital.filter(|_| stored.copies > 1) {
        output::warn(&format!(
            "{:?} would not survive the loss of provider {:?}",
            stored.name, provider.name
        ));
    }
}

/// Warns of what was left undone.
pub fn conclude(stored: &Stored) -> Exit {
    let short = stored.copies < stored.copies_wanted;
    if short {
        output::warn(&format!(
            "only {} of {} replicas were placed, on {}",
            stored.copies,
            stored.copies_wanted,
            stored.nodes.join(", ")
        ));
        output::remark(
            "hint",
            "`holdfast run` and `holdfast repair` place the rest once a node can take them",
        );
    }

    if !stored.skipped.is_empty() {
        let paths_were = count(stored.skipped.len(), "path was", "paths were");
        output::warn(&format!("{paths_were} skipped"));
    }

    if stored.collapsed {
        output::warn(&format!(
            "version {} has no files, or under a tenth of the bytes before, so it is marked as \
             collapsed and pushes no older one out",
            stored.version
        ));
        output::remark(
            "hint",
            "check that its source was mounted, or its producer ran; if it is right, run this \
             again with --allow-shrink",
        );
    }

    Exit::done_if(!short && stored.skipped.is_empty() && !stored.collapsed)
}
