//! `adopt`: protects a folder that the nodes have a mirror of already.

use std::path::Path;
use std::str::FromStr;

use archive::exclude::{Exclude, Exclusions, patterns};
use archive::source_errors::unreadable;
use archive::storing::store_folder;
use catalog::{Catalog, Tx};
use common::{Coverage, Error, Job, Result, Shrink};
use decide::Located;
use decide::evidence::Evidence;
use decide::keeping::{Adoption, Site, Way};
use por::{Geometry, Scheme};
use snapshot::Stage;

use super::new_version::{Maker, NewVersion, Stored, candidates, write_version};
use crate::gate::Scope;
use crate::home::Config;
use crate::keeping::keeper;
use crate::placing::Layout;
use crate::reading;
use crate::removal::retire_superseded;
use crate::workshop::Workshop;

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
    /// What else is left out, as for `put`.
    pub also_exclude: Exclude,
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
        Ok(At {
            node: node.into(),
            export: export.into(),
            folder: folder.into(),
        })
    }
}

pub(crate) fn adopt(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    folder: &Path,
    adopt: &Adopt,
) -> Result<Stored> {
    let excluded = patterns(&adopt.exclude)?;
    let scheme = adopt.scheme.unwrap_or(Scheme::SW);
    if !scheme.is_tagged() || scheme.keeps_secrets() || scheme.is_public() {
        return Err(
            Error::usage(format!("a mirror cannot be audited under {scheme}"))
                .hint("choose sw or fountain"),
        );
    }

    let root = folder
        .canonicalize()
        .map_err(|error| unreadable(folder, &error))?;
    let metadata = root
        .metadata()
        .map_err(|error| unreadable(folder, &error))?;
    let Some(source) = root.to_str().filter(|_| metadata.is_dir()) else {
        return Err(Error::usage(format!(
            "{} is not a folder whose path is text",
            folder.display()
        ))
        .hint("name the folder that the nodes mirror"));
    };

    // The mount point of an absent disk must not retire all that was adopted.
    if !adopt.allow_shrink
        && root
            .read_dir()
            .is_ok_and(|mut entries| entries.next().is_none())
    {
        return Err(Error::refused(format!("{} is empty", folder.display()))
            .hint("if its disk is not mounted, mount it; otherwise add --allow-shrink"));
    }

    let exclusions = Exclusions::new(&adopt.also_exclude, excluded, folder, &metadata)?;
    let new = new_version(&workshop.transfers.catalog, adopt, source, scheme)?;
    let stored = write_version(workshop, config, job, new, |draft| {
        draft.own_files.refuse(folder, &metadata)?;

        // A mirror loses what its source does.
        let mut earlier = draft.earlier()?;
        earlier.keep_only_untouched(&root, &exclusions, &draft.own_files, &draft.key)?;
        store_folder(&mut draft.writer(earlier), &root, &metadata, &exclusions)
    })?;

    prove_and_retire(workshop, job, &adopt.name)?;
    Ok(stored)
}

fn new_version<'a>(
    catalog: &Catalog,
    adopt: &'a Adopt,
    source: &str,
    scheme: Scheme,
) -> Result<NewVersion<'a>> {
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
        maker: Maker::Adopt,
        layout,
        coverage,
        nodes,
        on: Vec::new(),
    })
}

/// Gives the replicas of the newest version. If it is whole, the mirrors are about to lose what the
/// others cover, through no fault of theirs.
fn take_over(tx: &mut Tx, archive: &str) -> Result<Vec<Located>> {
    let Some(newest) = tx.versions(archive)?.pop() else {
        return Ok(Vec::new());
    };
    let holdings = tx.holdings(archive)?;
    let holders = holdings.holders(&newest);
    let mut current = Vec::new();

    for entry in holdings
        .volumes
        .values()
        .filter(|entry| holdings.role(entry).is_active())
    {
        let replicas = tx
            .replicas_of(entry.volume.id)?
            .into_iter()
            .map(|(located, _)| located);
        if holders
            .iter()
            .any(|holder| holder.volume.id == entry.volume.id)
        {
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

fn prove_and_retire(workshop: &Workshop, job: Job, archive: &str) -> Result<()> {
    let Workshop {
        transfers,
        challenger,
        gatekeeper,
        ..
    } = workshop;
    let began = transfers.catalog.read(|tx| Ok(tx.clock()))?;
    let current = transfers.catalog.write(|tx| take_over(tx, archive))?;

    // The first visit to a mirror proves it in full.
    job.begin(Stage::Prove, 0);
    let replicas = Vec::from_iter(current.iter().map(|located| located.replica.id));
    challenger.audit_patiently(job, &replicas)?;
    for located in &current {
        keeper(&located.volume.way).explain_failed_proof(reading::work(transfers, job), located)?;
    }

    let gate = gatekeeper.open_since(began)?.sparing_the_unreachable()?;
    retire_superseded(transfers, job, &gate, archive)?;
    for reason in gate.free(Scope::archive(archive))?.pending {
        job.observer.warn(&reason);
    }

    // The proofs must outlive this catalog.
    gate.exchange(|node| current.iter().any(|located| located.node.id == node.id))
}
