use cluster::{Result, VersionInfo};
use serde_json::json;

use crate::context::Context;
use crate::output::{Exit, size};
use crate::progress::Bar;
use crate::table::table;

/// List archives and their versions, or the files in one
#[derive(clap::Args)]
#[command(
    disable_version_flag = true,
    after_help = "Examples:\n  holdfast ls\n  holdfast ls photos --files --version 3"
)]
pub struct Args {
    name: Option<String>,
    /// List the paths in a folder
    #[arg(long, requires = "name")]
    files: bool,
    /// With --files: the version to list [default: the newest]
    #[arg(long, value_name = "N", requires = "files")]
    version: Option<u32>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.owner()?;
    if let Some(name) = args.name.as_ref().filter(|_| args.files) {
        let listing = owner.files(name, args.version, &Bar::default())?;
        context.report(&listing, || {
            let files = listing.files.iter().map(|file| [size(file.bytes), file.path.clone()]);
            let skipped = listing.skipped.iter().map(|skip| ["skipped".into(), skip.path.clone()]);
            table(["SIZE", "PATH"], files.chain(skipped))
        });
        return Ok(Exit::Done);
    }
    let (mut snapshot, versions) = (owner.snapshot()?, owner.versions()?);
    if let Some(name) = &args.name {
        owner.require_archive(name)?;
        snapshot.narrow_to(name);
    }
    let (mut listed, mut rows) = (Vec::new(), Vec::new());
    let mut lacks = Vec::new();
    for archive in &snapshot.archives {
        let first = versions.partition_point(|version| version.archive < archive.name);
        let own: Vec<&VersionInfo> = versions[first..]
            .iter()
            .take_while(|version| version.archive == archive.name)
            .collect();
        let (name, state) = (&archive.name, archive.state.to_string());
        rows.extend(own.iter().map(|own| {
            [
                name.clone(),
                own.version.to_string(),
                own.created.to_string(),
                own.content.into(),
                size(own.bytes),
                own.scheme.clone(),
                own.kind.clone(),
                state.clone(),
            ]
        }));
        lacks.extend(own.iter().filter_map(|own| {
            Some(format!("{name:?} version {} {}", own.version, own.lack.as_ref()?))
        }));
        let strays = format!("{} stray volumes", archive.stray_volumes);
        rows.extend((archive.stray_volumes > 0).then(|| {
            [name, "-", "-", &strays, "-", &archive.scheme, &archive.kind, &state]
                .map(str::to_owned)
        }));
        let mut entry = json!(archive);
        entry["versions"] = json!(own);
        listed.push(entry);
    }
    context.report(&json!({ "archives": listed }), || {
        let heads =
            ["ARCHIVE", "VERSION", "STORED", "CONTENT", "SIZE", "SCHEME", "KEPT AS", "STATE"];
        [table(heads, rows), lacks].concat()
    });
    Ok(Exit::Done)
}
