//! `get`: restores a version of an archive.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use archive::OwnFiles;
use archive::index::Skip;
use archive::restoring::{
    Destination, Failure, Restored, Restorer, Selection, Shortfall, as_in_an_index,
};
use archive::staging::IfExists;
use common::{Error, Fault, Job, Observer, Result, Version};
use decide::ladder::Method;
use snapshot::Time;
use snapshot::report::Drill;

use serde::Serialize;

use super::versions::{Wanted, find_version};
use crate::gate::Gatekeeper;
use crate::keeping::{DamagedFile, Work};
use crate::reading;
use crate::reading::{Choice, Locator, NodeSource, Room};
use crate::survey::Surveyor;
use crate::transfer::Transfers;

/// How many warnings there are of attributes that the destination would not take.
const SHORTFALLS_SHOWN: usize = 20;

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
    /// The rung of the ladder to begin on.
    pub method: Method,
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
    pub incomplete: Vec<Incomplete>,
}

/// A path that is restored without something that the destination would not take.
#[derive(Clone, Debug, Serialize)]
pub struct Incomplete {
    pub path: String,
    pub lacks: String,
}

/// No byte reaches the destination before its piece's hash or its volume's has matched.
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

    let began = Time::now();
    let is_a_drill = matches!(destination, Destination::Nowhere);
    let climbing = Transfers {
        first_rung: get.method.rung(),
        ..transfers.clone()
    };
    let outcome = restore(
        reading::work(&climbing, job),
        &gatekeeper.surveyor,
        get,
        &version,
        destination,
    );

    if is_a_drill && let Some(drill) = drill(get, &version, began, &outcome) {
        transfers.catalog.write_if_able(|tx| tx.add_drill(&drill));
    }

    if let Err(error) = tell_of_exposed_layouts(gatekeeper, exposed_before) {
        tracing::debug!("could not tell the nodes of an exposed layout: {error}");
    }
    outcome
}

/// `None` if it was broken off, or asked for something that there is not.
fn drill(get: &Get, version: &Version, began: Time, outcome: &Result<Got>) -> Option<Drill> {
    let error = outcome.as_ref().err();
    if error.is_some_and(|error| matches!(error.fault, Fault::Interrupted | Fault::User(_))) {
        return None;
    }

    let got = outcome.as_ref().ok();
    Some(Drill {
        time: began,
        archive: version.archive.clone(),
        version: version.number,
        partial: get.path.is_some(),
        from: get.from.clone(),
        method: got.map_or(get.method, |got| got.method).word().into(),
        bytes: got.map_or(0, |got| got.bytes),
        seconds: Time::now().since(began).as_secs_f64(),
        passed: got.is_some(),
        error: error.map(|error| wire::text::printable(&error.message)),
    })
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
    work: Work,
    surveyor: &Surveyor,
    get: &Get,
    version: &Version,
    destination: Destination,
) -> Result<Got> {
    let Work { transfers, job, .. } = work;
    let only = get
        .from
        .as_deref()
        .map(|name| transfers.catalog.read(|tx| tx.node_named(name)));
    let only = only.transpose()?.map(|node| node.id);
    if get.path.is_some() && !version.is_folder() {
        return Err(
            Error::usage(format!("{:?} is not a folder", get.name)).hint("leave out --path")
        );
    }
    if version.is_collapsed() {
        job.observer.warn(&format!(
            "version {} has collapsed: it has no files, or under a tenth of the bytes before; an \
             older --version may be the one that you want",
            version.number
        ));
    }

    let room = &Room::find(transfers, &destination, version.bytes);
    let spooling = transfers.spooling_in(room.for_volume(0));
    let wanted = get.path.as_deref().unwrap_or(Path::new(""));

    // It takes all the entries to name the damaged files of a mirror.
    let path = if version.adopted {
        Vec::new()
    } else {
        as_in_an_index(wanted)
    };
    let part = reading::Wanted { path: &path, only };
    let mut fetched = reading::fetch_index(reading::work(&spooling, job), version, part)?;

    let choice = Choice::Readable {
        only,
        failed: &HashSet::new(),
    };
    let locator = Locator::new(&transfers.catalog, version, choice)?;
    locator.look_up_all(&mut fetched.index.entries);

    let selection = Selection::of(&fetched.index, wanted);
    if selection.is_empty() {
        return Err(no_such_path(
            &get.name,
            wanted,
            selection.skipped.first().copied(),
        ));
    }
    let skipped = warn_of_skipped(&selection, job.observer);

    let mut source = NodeSource::new(work, room, version, &locator, &fetched.footprint);
    source.entries = &fetched.index.entries;
    source.only = only;
    source.surveyor = Some(surveyor);
    source.hardest = fetched.method;

    let restorer = Restorer {
        job,
        source: &mut source,
        key: &transfers.keys.pieces(&version.archive),
        own_files: &OwnFiles::find(&transfers.own_paths),
        if_exists: if get.overwrite {
            IfExists::Replace
        } else {
            IfExists::Fail
        },
    };
    let restored = restorer.restore(&selection, destination)?;

    let incomplete = warn_of_shortfalls(&restored.shortfalls, job.observer);
    report_failures(&restored, job.observer)?;
    Ok(Got {
        method: source.hardest,
        bytes: selection.bytes(),
        version: version.number,
        damaged: source.damaged,
        skipped,
        collapsed: version.is_collapsed(),
        incomplete,
    })
}

fn warn_of_skipped(selection: &Selection, observer: &dyn Observer) -> Vec<String> {
    let mut skipped = Vec::new();
    for Skip { path, why, .. } in &selection.skipped {
        let path = String::from_utf8_lossy(path).into_owned();
        observer.warn(&format!(
            "this version lacks {path}, which was skipped: {why}"
        ));
        skipped.push(path);
    }
    skipped
}

fn warn_of_shortfalls(shortfalls: &[Shortfall], observer: &dyn Observer) -> Vec<Incomplete> {
    let describe = |Shortfall { path, lack }: &Shortfall| Incomplete {
        path: path.display().to_string(),
        lacks: lack.clone(),
    };
    let incomplete = Vec::from_iter(shortfalls.iter().map(describe));

    for Incomplete { path, lacks } in incomplete.iter().take(SHORTFALLS_SHOWN) {
        observer.warn(&format!("{path} is restored without {lacks}"));
    }
    if incomplete.len() > SHORTFALLS_SHOWN {
        let more = incomplete.len() - SHORTFALLS_SHOWN;
        observer.warn(&format!(
            "{more} more attributes are not restored; --json lists them all"
        ));
    }
    incomplete
}

/// Names each, and fails if there is any. The reason for a lost volume is given only once.
fn report_failures(restored: &Restored, observer: &dyn Observer) -> Result<()> {
    let Some(gravest) = restored.gravest_cause() else {
        return Ok(());
    };

    for Failure { path, cause } in &restored.failures {
        let reason = if cause.is_unobtainable() {
            String::new()
        } else {
            format!(": {cause}")
        };
        observer.warn(&format!("not restored: {}{reason}", path.display()));
    }

    let count = restored.failures.len();
    Err(gravest.clone().reworded(format!(
        "all was restored but {count} of the files: {gravest}"
    )))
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
            Error::refused(absent).hint(format!("a path starts below the folder that was stored; `holdfast ls {archive} --files` lists them"))
        }
    }
}
