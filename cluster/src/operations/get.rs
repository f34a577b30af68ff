//! `get`: restores a version of an archive.

use std::path::{Path, PathBuf};

use archive::OwnFiles;
use archive::index::{Entry, Members, Skip};
use archive::restoring::{Destination, Losses, Restorer, Selection, VolumeSource};
use archive::spool::Spools;
use archive::staging::{IfExists, parent};
use catalog::Tx;
use common::{Error, FleetFault, Job, Observer, Result, Version};
use decide::Volume;
use decide::ladder::Method;
use por::Medium;
use wire::PeerId;

use super::versions::{Wanted, find_version};
use crate::gate::Gatekeeper;
use crate::keeping::{DamagedFile, keeper};
use crate::transfer::Transfers;
use crate::{ladder, reading};

#[derive(Clone, Debug, Default)]
pub struct Get {
    pub name: String,
    /// The newest, if none.
    pub version: Option<u32>,
    /// One path within a folder.
    pub path: Option<PathBuf>,
    /// Use this node alone.
    pub from: Option<String>,
    pub overwrite: bool,
}

#[derive(Clone, Debug)]
pub struct Got {
    /// The hardest that was needed.
    pub method: Method,
    pub bytes: u64,
    pub version: u32,
    /// Of an adopted folder: each file that a mirror has wrong.
    pub damaged: Vec<DamagedFile>,
    /// The paths that were asked for, and that the version had to skip.
    pub skipped: Vec<String>,
    pub collapsed: bool,
}

/// Brings the volumes of one version from the nodes.
struct NodeSource<'a> {
    transfers: &'a Transfers,
    job: Job<'a>,
    archive: &'a str,
    /// `None` for one that is on no known node.
    volumes: Vec<Option<Volume>>,
    /// The only node that may be used.
    only: Option<PeerId>,
    /// Of the whole folder, once its index has been read.
    entries: &'a [Entry],
    hardest: Method,
    damaged: Vec<DamagedFile>,
}

/// No byte reaches the destination before its volume's hash has matched.
pub(crate) fn get(
    transfers: &Transfers,
    gatekeeper: &Gatekeeper,
    job: Job,
    get: &Get,
    destination: Destination,
) -> Result<Got> {
    let wanted = Wanted {
        archive: &get.name,
        number: get.version,
        only: get.from.as_deref(),
    };
    let version = find_version(&transfers.catalog, &gatekeeper.surveyor, job, wanted)?;
    let exposed_before = transfers.catalog.read(|tx| tx.count_exposed())?;

    let transfers = &spooling_beside(transfers, &destination);
    let outcome = restore(transfers, job, get, &version, destination);

    if let Err(error) = tell_of_exposed_layouts(gatekeeper, exposed_before) {
        tracing::debug!("could not tell the nodes of an exposed layout: {error}");
    }
    outcome
}

/// The destination's disk must have room anyway, and the home's may be the one in trouble. A spool
/// that the user has chosen stands.
fn spooling_beside(transfers: &Transfers, destination: &Destination) -> Transfers {
    if let Destination::Path(path) = *destination
        && transfers.own_paths.spool.is_none()
    {
        let beside = Spools::within(if path.is_dir() { path } else { parent(path) });
        if beside.create().is_ok() {
            return transfers.spooling_in(beside);
        }
    }
    transfers.clone()
}

/// That a layout is no longer secret must outlive this catalog, if it can.
fn tell_of_exposed_layouts(gatekeeper: &Gatekeeper, exposed_before: i64) -> Result<()> {
    if gatekeeper.catalog.read(|tx| tx.count_exposed())? > exposed_before {
        gatekeeper
            .open()?
            .sparing_the_unreachable()?
            .exchange(|_| true)?;
    }
    Ok(())
}

fn restore(
    transfers: &Transfers,
    job: Job,
    get: &Get,
    version: &Version,
    destination: Destination,
) -> Result<Got> {
    let mut source = transfers
        .catalog
        .read(|tx| NodeSource::new(tx, transfers, job, get, version))?;
    if version.is_collapsed() {
        job.observer.warn(&format!(
            "version {} has collapsed: it has no files, or under a tenth of the bytes before; an \
             older --version may be the one that you want",
            version.number
        ));
    }

    if version.is_folder() {
        return restore_folder(source, get, version, destination);
    }
    if get.path.is_some() {
        return Err(
            Error::usage(format!("{:?} is not a folder", get.name)).hint("leave out --path")
        );
    }

    source.restorer(get).restore_file(version, destination)?;
    Ok(source.into_outcome(version))
}

fn restore_folder(
    source: NodeSource,
    get: &Get,
    version: &Version,
    destination: Destination,
) -> Result<Got> {
    let observer = source.job.observer;
    let head = source.volume(source.volumes.len().saturating_sub(1) as u32)?;
    let fetched = reading::fetch_index(source.transfers, source.job, head, source.only)?;
    let mut source = NodeSource {
        entries: &fetched.index.entries,
        hardest: fetched.method,
        ..source
    };

    let wanted = get.path.as_deref().unwrap_or(Path::new(""));
    let selection = Selection::of(&fetched.index, wanted);
    if selection.is_empty() {
        return Err(no_such_path(
            &get.name,
            wanted,
            selection.skipped.first().copied(),
        ));
    }

    let mut skipped = Vec::new();
    for Skip { path, why, .. } in &selection.skipped {
        let path = String::from_utf8_lossy(path).into_owned();
        observer.warn(&format!(
            "this version lacks {path}, which was skipped: {why}"
        ));
        skipped.push(path);
    }

    if let Some(losses) = source
        .restorer(get)
        .restore_selection(&selection, destination)?
    {
        return Err(report_losses(losses, observer));
    }
    Ok(Got {
        bytes: selection.bytes(),
        skipped,
        ..source.into_outcome(version)
    })
}

fn report_losses(Losses { paths, cause }: Losses, observer: &dyn Observer) -> Error {
    for path in &paths {
        observer.warn(&format!("not restored: {}", path.display()));
    }

    let message = format!("all was restored but {} of the files: {cause}", paths.len());
    cause.reworded(message)
}

fn no_such_path(archive: &str, path: &Path, skip: Option<&Skip>) -> Error {
    let absent = format!("there is no {} in {archive:?}", path.display());
    match skip {
        Some(skip) => Error::refused(format!(
            "{absent}, since this version skipped it: {}",
            skip.why
        ))
        .hint(format!(
            "try an older --version; `holdfast ls {archive}` lists them"
        )),
        None => {
            Error::refused(absent).hint(format!("`holdfast ls {archive} --files` lists the paths"))
        }
    }
}

impl<'a> NodeSource<'a> {
    fn new(
        tx: &mut Tx,
        transfers: &'a Transfers,
        job: Job<'a>,
        get: &'a Get,
        version: &Version,
    ) -> Result<NodeSource<'a>> {
        let only = get
            .from
            .as_deref()
            .map(|name| tx.node_named(name))
            .transpose()?;
        let volumes = version
            .volumes
            .iter()
            .map(|&id| tx.serving(id))
            .collect::<Result<_>>()?;

        Ok(NodeSource {
            transfers,
            job,
            archive: &get.name,
            volumes,
            only: only.map(|node| node.id),
            entries: &[],
            hardest: Method::Download,
            damaged: Vec::new(),
        })
    }

    fn restorer(&mut self, get: &Get) -> Restorer<'_> {
        let transfers = self.transfers;
        Restorer {
            source: self,
            spools: &transfers.spools,
            own_files: OwnFiles::find(&transfers.own_paths),
            if_exists: if get.overwrite {
                IfExists::Replace
            } else {
                IfExists::Fail
            },
        }
    }

    fn volume(&self, slot: u32) -> Result<&Volume> {
        let known = self.volumes.get(slot as usize).and_then(Option::as_ref);
        known.ok_or_else(|| {
            let message = format!(
                "a volume of {:?} is on no node that has answered",
                self.archive
            );
            Error::new(FleetFault::OutOfSight, message)
                .hint("bring the missing nodes back, and run `holdfast audit`")
        })
    }

    /// For all of the version.
    fn into_outcome(self, version: &Version) -> Got {
        Got {
            method: self.hardest,
            bytes: version.bytes,
            version: version.number,
            damaged: self.damaged,
            skipped: Vec::new(),
            collapsed: version.is_collapsed(),
        }
    }
}

impl VolumeSource for NodeSource<'_> {
    fn length(&self, slot: u32) -> Result<u64> {
        Ok(self.volume(slot)?.whole().bytes)
    }

    fn fetch(&mut self, slot: u32, into: &dyn Medium) -> Result<()> {
        let volume = self.volume(slot)?.clone();
        let method = ladder::retrieve(self.transfers, self.job, &volume, self.only, into)?;
        self.hardest = self.hardest.max(method);

        // Now that the right bytes are known, so are the files that a replica has wrong.
        let work = reading::work(self.transfers, self.job);
        let members = || Members::of(self.entries, slot);
        let damaged = keeper(&volume.way).damaged_files(work, &volume, &members, into)?;
        self.damaged.extend(damaged);
        Ok(())
    }
}
