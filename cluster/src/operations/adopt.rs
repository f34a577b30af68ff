//! `adopt`: protects a folder that the nodes have a mirror of already.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use archive::exclude::patterns;
use archive::source_errors::unreadable;
use catalog::Tx;
use common::{Coverage, Error, Observer, Result, Shrink, Throttle};
use decide::Located;
use decide::evidence::Evidence;
use decide::keeping::{Adoption, Site};
use por::{Geometry, Scheme};

use super::layout::Layout;
use super::put::Stored;
use super::remove::retire_superseded;
use super::walk;
use crate::audit::ReplicaAt;
use crate::gate::Scope;
use crate::job::OwnerJob;
use crate::owner::Owner;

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

        let job = OwnerJob { owner: self, observer, throttle: &Throttle::new(None) };
        prove_and_retire(job, &adopt.name)?;
        Ok(stored)
    }
}

/// Gives the replicas of the newest version. If it is whole, the mirrors are about to lose what the
/// others cover, through no fault of theirs.
fn take_over(tx: &mut Tx, archive: &str) -> Result<Vec<Located>> {
    let Some(newest) = tx.versions(archive)?.pop() else { return Ok(Vec::new()) };
    let holdings = tx.holdings(archive)?;
    let mut current = Vec::new();

    for entry in holdings.volumes.values().filter(|entry| holdings.role(entry).is_active()) {
        let replicas = tx.replicas_of(entry.volume.id)?.into_iter().map(|(located, _)| located);
        if newest.volumes.contains(&entry.volume.origin()) {
            for located in replicas {
                // The source has just been seen to hold these bytes.
                let resume = |evidence: &mut Evidence| evidence.in_step |= evidence.proven_in_full;
                tx.update_evidence(located.replica.id, resume)?;
                current.push(located);
            }
        } else if newest.supersedes {
            for outdated in replicas {
                tx.update_evidence(outdated.replica.id, |evidence| evidence.in_step = false)?;
            }
        }
    }
    Ok(current)
}

fn prove_and_retire(job: OwnerJob, archive: &str) -> Result<()> {
    let owner = job.owner;
    let (began, current) = owner.catalog.write(|tx| Ok((tx.clock(), take_over(tx, archive)?)))?;

    // The first visit to a mirror proves it in full.
    job.step("prove", 0);
    let replicas = Vec::from_iter(
        current.iter().map(|one| ReplicaAt { node: one.node.id, replica: one.replica.id }),
    );
    owner.challenger.audit_all(replicas)?;
    current.iter().try_for_each(|located| {
        crate::keeping::keeper(&located.volume.way)
            .explain_failed_proof(crate::reading::work(&owner.transfers, job.job()), located)
    })?;

    let gate = owner.gatekeeper.open_since(began)?.sparing_the_unreachable()?;
    retire_superseded(job, &gate, archive)?;
    let freed = gate.free(Scope::archive(archive))?;
    freed.pending.iter().for_each(|reason| job.observer.warn(reason));

    // The proofs must outlive this catalog.
    gate.exchange(|node| current.iter().any(|located| located.node.id == node.id))
}
