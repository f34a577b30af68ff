//! `adopt`: protects a folder that the nodes have a mirror of already.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use globset::{Glob, GlobSet, GlobSetBuilder};
use por::{Geometry, Scheme};

use super::layout::Layout;
use super::put::Stored;
use super::walk;
use crate::audit::audit_all;
use crate::error::{Error, Result};
use crate::job::Observer;
use crate::model::{Adoption, Coverage, Shrink, Site};
use crate::owner::Owner;
use crate::spool::unreadable;
use crate::survey;

/// `NODE:EXPORT[/SUBPATH]`.
#[derive(Clone, Debug)]
pub struct At {
    node: String,
    export: String,
    folder: String,
}

#[derive(Clone, Debug, Default)]
pub struct Adopt {
    pub name: String,
    pub at: Vec<At>,
    /// Patterns of paths to leave out. One without a slash matches a name at any depth.
    pub exclude: Vec<String>,
    pub scheme: Option<Scheme>,
    /// Accept a version that has collapsed, or whose mount points are empty.
    pub allow_shrink: bool,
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
        Ok(At { node: node.into(), export: export.into(), folder: folder.into() })
    }
}

fn patterns(written: &[String]) -> Result<GlobSet> {
    let (mut set, invalid) = (GlobSetBuilder::new(), |error: globset::Error| {
        Error::usage(error).hint("write a pattern as locks, '*.tmp' or 'data/tmp*'")
    });
    for pattern in written.iter().map(|pattern| pattern.trim_end_matches('/')) {
        let anchored = if pattern.contains('/') {
            pattern.trim_start_matches('/').to_owned()
        } else {
            format!("**/{pattern}")
        };
        set.add(Glob::new(&anchored).map_err(invalid)?);
    }
    set.build().map_err(invalid)
}

impl Owner {
    /// Uploads parity and tags for what is new in `folder`, and audits the mirrors. What is no
    /// longer there is retired once they are proven.
    pub fn adopt(
        self: &Arc<Owner>,
        folder: &Path,
        adopt: &Adopt,
        observer: &dyn Observer,
    ) -> Result<Stored> {
        let (scheme, excluded) = (adopt.scheme.unwrap_or(Scheme::SW), patterns(&adopt.exclude)?);
        if !scheme.is_tagged() || scheme.keeps_secrets() || scheme.is_public() {
            return Err(Error::usage(format!("a mirror cannot be audited under {scheme}"))
                .hint("choose sw or fountain"));
        }
        let (root, metadata) = folder
            .canonicalize()
            .and_then(|root| Ok((root.clone(), root.metadata()?)))
            .map_err(|error| unreadable(folder, &error))?;
        let source = root.to_str().filter(|_| metadata.is_dir()).ok_or_else(|| {
            Error::usage(format!("{} is not a folder whose path is text", folder.display()))
                .hint("name the folder that the nodes mirror")
        })?;
        if !adopt.allow_shrink && root.read_dir().is_ok_and(|mut entries| entries.next().is_none())
        {
            // The mount point of an absent disk must not retire all that was adopted.
            return Err(Error::failed(format!("{} is empty", folder.display()))
                .hint("if its disk is not mounted, mount it; otherwise add --allow-shrink"));
        }
        let nodes = self.candidates(&Vec::from_iter(adopt.at.iter().map(|at| at.node.clone())))?;
        if nodes.len() != adopt.at.len() || nodes.len() > usize::from(u8::MAX) {
            return Err(Error::usage("each mirror must be on a node of its own")
                .hint("give --at once for each node"));
        }
        let sites = nodes.iter().filter_map(|node| {
            let At { export, folder, .. } =
                adopt.at.iter().find(|at| at.node.trim() == node.name)?.clone();
            Some(Site { node: node.id, export, folder })
        });
        let adoption = Some(Adoption { source: source.to_owned(), mirrors: sites.collect() });
        let layout = Layout {
            scheme,
            parity: Geometry::FULL_PARITY,
            copies: nodes.len() as u8,
            needed: None,
            adoption,
        };
        let coverage = Coverage {
            shrink: if adopt.allow_shrink { Shrink::Allowed } else { Shrink::Unremarked },
            excluded: adopt.exclude.clone(),
            ..Coverage::default()
        };
        let stored =
            self.write_version(&adopt.name, layout, coverage, nodes, observer, |writer| {
                writer.own_files.refuse(folder, &metadata)?;
                writer.find_reusable()?;
                walk::store_folder(writer, &root, &metadata, &excluded)
            })?;
        let (current, outdated) = self.catalog.write(|tx| {
            let (newest, mut current, mut outdated) =
                (tx.versions(&adopt.name)?.pop(), Vec::new(), Vec::new());
            for volume in tx.volumes_of(&adopt.name)? {
                let replicas = tx.replicas_of(volume.id)?.into_iter().map(|(located, _)| located);
                if newest.as_ref().is_some_and(|newest| newest.volumes.contains(&volume.id)) {
                    current.extend(replicas.map(|located| (located.node.id, located.replica.id)))
                } else {
                    outdated.extend(replicas)
                }
            }
            // The mirrors are about to lose what these cover, through no fault of theirs.
            outdated.iter().try_for_each(|located| {
                tx.update_evidence(located.replica.id, |evidence| evidence.in_step = false)
            })?;
            Ok((current, outdated))
        })?;
        // A mirror that is proven now can later be told from one that never had its files.
        self.wait(audit_all(self, &current, &|| {}))?;
        let retired = self.catalog.write(|tx| {
            tx.retire_superseded(&adopt.name)?;
            outdated
                .into_iter()
                .filter_map(|located| {
                    tx.is_deleted(located.replica.id)
                        .map(|deleted| deleted.then_some(located))
                        .transpose()
                })
                .collect::<Result<Vec<_>>>()
        })?;
        survey::delete_from_nodes(self, &retired).iter().for_each(|reason| observer.warn(reason));
        Ok(stored)
    }
}
