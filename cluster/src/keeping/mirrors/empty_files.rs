//! The empty files of an adopted folder. They are in no volume, so its newest one answers for them.

use archive::index::Entry;
use common::{Error, Result, Version};
use decide::Located;
use decide::holdings::Holdings;
use decide::keeping::Adoption;
use futures_util::stream::{self, StreamExt};
use wire::{Amiss, IfPresent, Member, Reason};

use super::source::SourceFolder;
use crate::fleet::NodeResult;
use crate::keeping::interface::Work;
use crate::transfer::{NewFile, PlainMirror};

const AT_ONCE: usize = 8;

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

/// Those that are absent from the mirror, or not empty there. One that has changed at the source is no loss.
pub(super) fn amiss(adoption: &Adoption, work: Work, located: &Located) -> Result<Vec<Amiss>> {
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
        return Ok(Vec::new());
    };

    let mut entries = reader.index(job, version)?.entries;
    entries.retain(|entry| {
        entry
            .contents()
            .is_some_and(|contents| contents.length == 0)
    });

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
    Ok(amiss)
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
