//! The empty files of an adopted folder. They are in no volume, so its newest one answers for them.

use std::collections::HashSet;

use snapshot::Time;

use archive::index::Entry;
use common::{Error, Result, Version, some_paths};
use decide::Located;
use decide::holdings::Holdings;
use decide::keeping::Adoption;
use futures_util::stream::{self, StreamExt};
use wire::{Amiss, Denial, IfPresent, Member, Reason};

use super::source::SourceFolder;
use crate::fleet::NodeResult;
use crate::keeping::interface::Work;
use crate::transfer::{NewFile, PlainMirror};

const AT_ONCE: usize = 8;

#[derive(Default)]
struct Lacking {
    amiss: Vec<Amiss>,
    /// The paths that the tool which keeps the mirror may not have copied yet.
    recent: HashSet<Vec<u8>>,
}

/// The version whose empty files this replica answers for, if it may have any.
fn version_in_its_care<'a>(holdings: &'a Holdings, located: &Located) -> Option<&'a Version> {
    let version = holdings
        .kept()
        .into_iter()
        .rfind(|version| !version.is_collapsed())?;
    let volumes = holdings
        .holders(version)
        .into_iter()
        .map(|entry| &entry.volume);
    let mirrored = volumes.filter(|volume| volume.way.site(located.node.id).is_some());

    let newest = mirrored.max_by_key(|volume| (volume.number, volume.id))?;
    (newest.id == located.volume.id && version.empty_files != Some(0)).then_some(version)
}

fn as_a_member(entry: Entry) -> Member {
    Member {
        mode: entry.attributes.map_or(0o600, |attributes| attributes.mode),
        path: entry.path,
        offset: 0,
        length: 0,
        file_length: 0,
    }
}

/// The paths of those that the mirror has lost. Fails if it lacks only such as it may never have had.
pub(super) fn lost(adoption: &Adoption, work: Work, located: &Located) -> Result<Vec<Vec<u8>>> {
    let Lacking { amiss, recent } = look_for(adoption, work, located)?;
    let paths = amiss.into_iter().map(|one| one.member.path);
    let (awaited, lost): (Vec<_>, Vec<_>) = paths.partition(|path| recent.contains(path));
    if awaited.is_empty() || !lost.is_empty() {
        return Ok(lost);
    }

    let why = format!(
        "the mirror has not caught up: it lacks {}",
        some_paths(awaited.iter().map(Vec::as_slice))
    );
    let unavailable = wire::Error::Denied(Denial::new(Reason::Unavailable, ""));
    Err(Error::node(&located.node.name, &unavailable).reworded(why))
}

/// Those that are absent from the mirror, or not empty there. One that has changed at the source is no loss.
pub(super) fn amiss(adoption: &Adoption, work: Work, located: &Located) -> Result<Vec<Amiss>> {
    Ok(look_for(adoption, work, located)?.amiss)
}

/// The paths of those that were made since the mirror was last seen whole.
fn made_since(work: Work, located: &Located, entries: &[Entry]) -> Result<HashSet<Vec<u8>>> {
    let found = work
        .transfers
        .catalog
        .read(|tx| tx.locate(located.replica.id))?;
    let seen = found.and_then(|(_, evidence)| evidence.scrubbed.max(evidence.first_audited));

    let is_newer = |entry: &&Entry| {
        let made = entry.attributes.map(|attributes| {
            let (seconds, nanoseconds) = attributes.modified;
            Time(
                seconds
                    .saturating_mul(1000)
                    .saturating_add(i64::from(nanoseconds / 1_000_000)),
            )
        });
        made > seen
    };
    Ok(entries
        .iter()
        .filter(is_newer)
        .map(|entry| entry.path.clone())
        .collect())
}

fn look_for(adoption: &Adoption, work: Work, located: &Located) -> Result<Lacking> {
    let Work {
        transfers,
        job,
        reader,
    } = work;
    let holdings = transfers
        .catalog
        .read(|tx| tx.holdings(&located.volume.archive))?;
    let Some((version, site)) =
        version_in_its_care(&holdings, located).zip(adoption.site(located.node.id))
    else {
        return Ok(Lacking::default());
    };

    let mut entries = reader.index(job, version)?.entries;
    entries.retain(|entry| {
        entry
            .contents()
            .is_some_and(|contents| contents.length == 0)
    });

    let recent = if version.synced {
        HashSet::new()
    } else {
        made_since(work, located, &entries)?
    };

    let folder = PlainMirror::new(transfers, job, &located.node, site).folder;
    let remote = transfers.fleet.remote(&located.node);
    let look = async |member: Member| -> NodeResult<Amiss> {
        let found_length = match remote.read_file(folder.file(&member.path), 0..1).await {
            Ok(mut reading) => Some(reading.next().await?.len() as u64),
            Err(error) if error.reason() == Some(Reason::Missing) => None,
            Err(error) => return Err(error),
        };
        Ok(Amiss {
            member,
            found_length,
        })
    };
    let looks = stream::iter(entries.into_iter().map(as_a_member))
        .map(look)
        .buffered(AT_ONCE);

    let source = SourceFolder::of(adoption);
    let mut amiss = Vec::new();
    for looked in transfers.fleet.wait(looks.collect::<Vec<_>>()) {
        match looked {
            Ok(one) if one.found_length == Some(0) || source.has_dropped(&one.member) => {}
            Ok(one) => amiss.push(one),
            Err(error) if error.reason() == Some(Reason::Invalid) => {
                job.observer.warn(&format!(
                    "node {:?} is too old to be asked about empty files; upgrade it",
                    located.node.name
                ));
                break;
            }
            Err(error) => return Err(Error::node(&located.node.name, &error)),
        }
    }
    Ok(Lacking { amiss, recent })
}

pub(super) fn put_back(mirror: &PlainMirror, member: &Member) -> Result<()> {
    let file = NewFile {
        path: &member.path,
        length: 0,
        mode: member.mode,
        if_present: IfPresent::Fail,
    };
    mirror.write(file, &|_| Ok(()))
}
