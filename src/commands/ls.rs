use std::collections::BTreeMap;
use std::sync::Arc;

use cluster::{Owner, Result, VersionInfo, View};
use serde_json::{Value, json};
use snapshot::Archive;

use crate::context::Context;
use crate::output::{self, Exit, count, size};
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
    /// Also list removed versions whose volumes still exist; `get --version` restores them
    #[arg(long, conflicts_with = "files")]
    removed: bool,
}

const HEADS: [&str; 8] = [
    "ARCHIVE", "VERSION", "STORED", "CONTENT", "SIZE", "SCHEME", "KEPT AS", "STATE",
];
const REMOVED: &str = "removed";

/// What is listed under one name.
#[derive(Default)]
struct Named {
    /// `None` if all of it was removed.
    archive: Option<Archive>,
    versions: Vec<VersionInfo>,
}

impl Named {
    fn rows(&self, name: &str) -> Vec<[String; 8]> {
        let state = self
            .archive
            .as_ref()
            .map_or(REMOVED, |archive| archive.state.word());

        let row = |version: &VersionInfo| {
            let state = if version.removed { REMOVED } else { state };
            [
                name.to_owned(),
                version.version.to_string(),
                version.created.to_string(),
                version.content.into(),
                size(version.bytes),
                version.scheme.clone(),
                version.kind.clone(),
                state.into(),
            ]
        };
        let mut rows = Vec::from_iter(self.versions.iter().map(row));

        if let Some(archive) = &self.archive
            && archive.stray_volumes > 0
        {
            let strays = format!("{} stray volumes", archive.stray_volumes);
            let row = [
                name,
                "-",
                "-",
                &strays,
                "-",
                &archive.scheme,
                &archive.kind,
                state,
            ];
            rows.push(row.map(str::to_owned));
        }
        rows
    }

    fn lacks(&self, name: &str) -> Vec<String> {
        let lack = |version: &VersionInfo| {
            let lack = version.lack.as_ref()?;
            Some(format!("{name:?} version {} {lack}", version.version))
        };
        self.versions.iter().filter_map(lack).collect()
    }

    fn to_json(&self, name: &str) -> Value {
        let mut entry = match &self.archive {
            Some(archive) => json!(archive),
            None => json!(Archive {
                name: name.to_owned(),
                ..Archive::default()
            }),
        };

        if self.archive.is_none() {
            entry["state"] = REMOVED.into();
        }
        entry["versions"] = json!(self.versions);
        entry
    }
}

/// Says so if the view is partial.
fn conclude(unlisted: &[String]) -> Exit {
    let Some(partial) = snapshot::partial_view(unlisted) else {
        return Exit::Done;
    };

    output::warn(&partial);
    Exit::Incomplete
}

/// A sentence about the versions of an archive that are known to exist, and cannot be seen.
pub fn unseen(archive: &Archive) -> Option<String> {
    if archive.unseen_versions == 0 {
        return None;
    }

    let versions = count(archive.unseen_versions, "version", "versions");
    let name = &archive.name;
    Some(format!(
        "{name:?} has {versions} more, on no node that has answered; bring the nodes back or add \
         them, or give up on that with `holdfast rm {name:?} --strays --force`"
    ))
}

fn list_files(
    owner: &Arc<Owner>,
    name: &str,
    version: Option<u32>,
    context: &Context,
) -> Result<Exit> {
    let listing = owner.files(name, version, &Bar::default())?;
    context.report(&listing, || {
        let files = listing
            .files
            .iter()
            .map(|file| [size(file.bytes), file.path.clone()]);
        let skipped = listing
            .skipped
            .iter()
            .map(|skip| ["skipped".into(), skip.path.clone()]);
        table(["SIZE", "PATH"], files.chain(skipped))
    });

    Ok(conclude(&owner.snapshot()?.unlisted()))
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.owner()?;
    let name = args.name.as_deref();

    match name {
        Some(name) if args.files => list_files(&owner, name, args.version, context),
        _ if args.removed => list_archives(&owner, name, View::WithRemoved, context),
        _ => list_archives(&owner, name, View::Kept, context),
    }
}

fn list_archives(
    owner: &Arc<Owner>,
    name: Option<&str>,
    view: View,
    context: &Context,
) -> Result<Exit> {
    owner.catch_up(None, &Bar::default())?;
    let mut snapshot = owner.snapshot()?;
    if let Some(name) = name {
        owner.require_archive(name, view)?;
        snapshot.narrow_to(name);
    }

    let all = by_name(owner.versions(name, view)?, &snapshot.archives);
    let archives = Vec::from_iter(all.iter().map(|(name, named)| named.to_json(name)));
    let report = json!({ "archives": archives, "unlisted": snapshot.unlisted() });
    context.report(&report, || describe(&all));

    for sentence in snapshot.archives.iter().filter_map(unseen) {
        output::warn(&sentence);
    }
    Ok(conclude(&snapshot.unlisted()))
}

fn by_name(versions: Vec<VersionInfo>, archives: &[Archive]) -> BTreeMap<String, Named> {
    let mut all: BTreeMap<String, Named> = BTreeMap::new();
    for version in versions {
        let named = all.entry(version.archive.clone()).or_default();
        named.versions.push(version);
    }
    for archive in archives {
        let named = all.entry(archive.name.clone()).or_default();
        named.archive = Some(archive.clone());
    }
    all
}

fn describe(all: &BTreeMap<String, Named>) -> Vec<String> {
    let rows = all.iter().flat_map(|(name, named)| named.rows(name));
    let lacks = all.iter().flat_map(|(name, named)| named.lacks(name));

    table(HEADS, rows).into_iter().chain(lacks).collect()
}
