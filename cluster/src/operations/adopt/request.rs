//! What the user asks of `adopt`, and the version that follows from it.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use archive::exclude::Exclude;
use catalog::Catalog;
use common::{Coverage, Error, Result, Shrink};
use decide::keeping::{Adoption, Site, Way};
use por::{Geometry, Scheme};

use crate::operations::new_version::{Maker, NewVersion, candidates};
use crate::placing::Layout;

/// `NODE:EXPORT[/SUBPATH]`.
#[derive(Clone, Debug)]
pub struct At {
    node: String,
    export: String,
    folder: String,
}

#[derive(Clone, Debug)]
pub enum Source {
    /// The owner's own copy.
    Folder(PathBuf),
    /// The mirror on this node.
    Mirror { node: String, vanished: Vanished },
}

/// What a file means that the source's mirror no longer has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vanished {
    Lost,
    Pruned,
}

#[derive(Clone, Debug)]
pub struct Adopt {
    pub name: String,
    pub source: Source,
    pub at: Vec<At>,
    /// Patterns of paths to leave out. One without a slash matches a name at any depth.
    pub exclude: Vec<String>,
    /// What else is left out, as for `put`.
    pub also_exclude: Exclude,
    pub scheme: Option<Scheme>,
    /// Accept a version that has collapsed, or whose mount points are empty.
    pub allow_shrink: bool,
    /// With `--sync`: for how long what leaves a mirror can be restored.
    pub sync: Option<Duration>,
    /// As for `put`.
    pub every: Option<Duration>,
}

impl FromStr for At {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<At, String> {
        let parts = text
            .trim()
            .trim_end_matches('/')
            .split_once(':')
            .filter(|(_, path)| wire::is_plain(path.as_bytes()));
        let (node, path) = parts
            .ok_or("a mirror is NODE:EXPORT or NODE:EXPORT/SUBPATH, as in nas:backups/restic")?;

        let (export, folder) = path.split_once('/').unwrap_or((path, ""));
        Ok(At {
            node: node.into(),
            export: export.into(),
            folder: folder.into(),
        })
    }
}

/// `source` is empty if it is a mirror.
pub(super) fn new_version<'a>(
    catalog: &Catalog,
    adopt: &'a Adopt,
    source: &str,
) -> Result<NewVersion<'a>> {
    let scheme = adopt.scheme.unwrap_or(Scheme::SW);
    if !scheme.is_tagged() || scheme.keeps_secrets() || scheme.is_public() {
        return Err(
            Error::usage(format!("a mirror cannot be audited under {scheme}"))
                .hint("choose sw or fountain"),
        );
    }

    let nodes = candidates(
        catalog,
        &Vec::from_iter(adopt.at.iter().map(|at| at.node.clone())),
    )?;
    if nodes.len() != adopt.at.len() || nodes.len() > usize::from(u8::MAX) {
        return Err(Error::usage("each mirror must be on a node of its own")
            .hint("give --at once for each node"));
    }

    let sites = nodes.iter().filter_map(|node| {
        let At { export, folder, .. } = adopt
            .at
            .iter()
            .find(|at| at.node.trim() == node.name)?
            .clone();
        Some(Site {
            node: node.id,
            export,
            folder,
        })
    });
    let layout = Layout {
        scheme,
        parity: Geometry::FULL_PARITY,
        copies: nodes.len() as u8,
        way: Way::Mirrors(Adoption {
            source: source.to_owned(),
            mirrors: sites.collect(),
        }),
    };

    let coverage = Coverage {
        shrink: if adopt.allow_shrink {
            Shrink::Allowed
        } else {
            Shrink::Unremarked
        },
        excluded: adopt.exclude.clone(),
        ..Coverage::default()
    };
    Ok(NewVersion {
        archive: &adopt.name,
        maker: if adopt.sync.is_some() {
            Maker::Sync
        } else {
            Maker::Adopt
        },
        layout,
        coverage,
        nodes,
        on: Vec::new(),
        every: adopt.every,
    })
}
