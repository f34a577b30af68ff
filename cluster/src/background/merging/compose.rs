//! Makes a merged volume in the spool. Each source is read whole, so every byte that is copied has just
//! matched the hash of the volume that it came in.

use archive::media;
use archive::spool::Spool;
use common::{Error, Fault, FleetFault, Footprint, Result, Version};
use decide::Merger;
use decide::map::{Map, Part};
use decide::merging::{Blueprint, Cause, Plan, Source, Span};
use por::Medium;
use snapshot::Time;
use wire::{Id, Member, limits};

use crate::background::steps::Material;
use crate::keeping::Work;
use crate::placing::Merge;
use crate::reading;
use crate::sealed::manifest::Manifest;

/// What a manifest may need beside the map and the versions: names, and the list of resealings.
const MANIFEST_RESERVE: usize = 128 << 10;

pub(super) struct Composed {
    pub(super) data: Spool,
    pub(super) bytes: u64,
    /// The files that it is made of, if the nodes have those already.
    pub(super) members: Vec<Member>,
    pub(super) merge: Merge,
}

struct Composer<'a> {
    work: Work<'a>,
    archive: &'a str,
    sources: Vec<Source>,
    /// Those that may use the sources.
    versions: Vec<Version>,
}

pub(super) fn compose(work: Work, plan: &Plan) -> Result<Composed> {
    let mut composer = Composer::new(work, plan)?;
    let outlined = composer.collect_wants()?;
    let mut blueprint = Blueprint::draw(&mut composer.sources);

    let data = work.transfers.spools.create()?;
    for (version, outline) in outlined {
        let at = blueprint.add_outline(version, outline.len() as u64);
        data.write_at(at, outline.as_bytes())?;
    }

    // Nothing is downloaded for a volume that would not do.
    let Blueprint {
        spans,
        mut parts,
        bytes,
    } = blueprint;
    parts.sort_by_key(|new| new.part.name);
    let mut map = Map(parts.iter().map(|new| new.part.clone()).collect());
    let merger = composer.merger(&map, plan)?;

    let members = composer.copy(&spans, &data)?;
    for (part, _) in map
        .0
        .iter_mut()
        .zip(&parts)
        .filter(|(_, new)| new.is_unhashed)
    {
        part.hashes = composer.hash_slices(part, &data)?;
    }

    let merge = Merge {
        merger,
        map,
        is_index: composer.holds_only_indexes(),
    };
    composer.check_the_manifest(&merge)?;
    Ok(Composed {
        data,
        bytes,
        members,
        merge,
    })
}

/// A part of a file that goes on where the last one ended is one member with it, as an index shows it.
fn append(members: &mut Vec<Member>, member: &Member) {
    match members.last_mut() {
        Some(last) if last.path == member.path && last.offset + last.length == member.offset => {
            last.length += member.length;
        }
        _ => members.push(member.clone()),
    }
}

impl<'a> Composer<'a> {
    fn new(work: Work<'a>, plan: &'a Plan) -> Result<Composer<'a>> {
        let catalog = &work.transfers.catalog;
        let archive = &plan.sources[0].archive;
        let holdings = catalog.read(|tx| tx.holdings(archive))?;

        let mut sources = Vec::new();
        for volume in &plan.sources {
            if holdings
                .serving(volume.origin())
                .is_none_or(|entry| entry.mark.is_some())
                && plan.cause != Cause::Unfinished
            {
                return Err(Error::new(
                    Fault::Conflict,
                    "its volumes were merged or removed meanwhile",
                ));
            }
            sources.push(Source::new(
                volume.clone(),
                catalog.read(|tx| tx.map(volume))?,
            ));
        }

        let is_in_a_source = |&name: &Id| plan.sources.iter().any(|volume| volume.has_name(name));
        let mut versions = holdings.protected();
        versions.retain(|version| version.volumes.iter().any(is_in_a_source));

        if let Some(unread) =
            reading::learn_footprints(work, archive, versions.iter().copied())?.first()
        {
            let message = format!(
                "the index of version {} cannot be read, so it may need any byte",
                unread.number
            );
            return Err(
                Error::new(FleetFault::InDoubt, message).hint("repair that version, or remove it")
            );
        }

        let versions = versions.into_iter().cloned().collect();
        Ok(Composer {
            work,
            archive,
            sources,
            versions,
        })
    }

    fn footprint(&self, version: &Version) -> Result<Footprint> {
        let footprint = self
            .work
            .transfers
            .catalog
            .read(|tx| tx.footprint(version))?;
        footprint.ok_or_else(|| Error::new(Fault::Conflict, "a version was removed meanwhile"))
    }

    /// Tells each source what is wanted of it. Gives the outlines that are to go among the bytes, since
    /// a manifest has room for few.
    fn collect_wants(&mut self) -> Result<Vec<(Id, String)>> {
        let mut outlined = Vec::new();
        for version in &self.versions {
            for (&name, used) in &self.footprint(version)?.0 {
                self.sources
                    .iter_mut()
                    .any(|source| source.supply(name, used));
            }

            if !self
                .sources
                .iter()
                .any(|source| source.volume.has_name(version.head()))
            {
                continue;
            }
            match &version.outline {
                Some(outline) => outlined.push((version.id, outline.clone())),
                None => drop(
                    self.sources
                        .iter_mut()
                        .any(|source| source.supply_outline(version.id)),
                ),
            }
        }
        Ok(outlined)
    }

    /// Gives the members of the new volume.
    fn copy(&self, spans: &[Vec<Span>], into: &Spool) -> Result<Vec<Member>> {
        let mut members = Vec::new();
        for (source, spans) in self
            .sources
            .iter()
            .zip(spans)
            .filter(|(_, spans)| !spans.is_empty())
        {
            let volume = &source.volume;
            let is_whole = matches!(&spans[..], [only] if only.from == (0..volume.length()));
            if volume.blocks_in_place() > 0 && !is_whole {
                return Err(Error::bug("a mirror was to be merged in part"));
            }

            let material = Material::obtain(self.work, volume)?;
            for Span { from, at } in spans {
                media::copy(material.data(), from.clone(), |within, bytes| {
                    into.write_at(at + within, bytes)?;
                    self.work.job.shutdown.check()
                })?;
            }
            material
                .members()
                .iter()
                .for_each(|member| append(&mut members, member));
        }
        Ok(members)
    }

    fn hash_slices(&self, part: &Part, data: &Spool) -> Result<Vec<[u8; 32]>> {
        let [extent] = part.extents[..] else {
            return Ok(Vec::new());
        };

        let key = self.work.transfers.keys.pieces(self.archive);
        extent.slices().map(|slice| key.hash(data, slice)).collect()
    }

    /// Fails unless every version finds in the `map` all that it had in the sources.
    fn merger(&self, map: &Map, plan: &Plan) -> Result<Merger> {
        for version in &self.versions {
            let footprint = self.footprint(version)?;
            let is_dropped = |&name: &Id| {
                map.parts(name).is_empty()
                    && self
                        .sources
                        .iter()
                        .any(|source| source.volume.has_name(name))
            };
            if !map.resolves(&footprint) || version.volumes.iter().any(is_dropped) {
                let message = format!(
                    "version {} would not be whole in the new volume",
                    version.number
                );
                return Err(Error::new(FleetFault::InDoubt, message).hint("run `holdfast audit`"));
            }
        }

        let mut made_for = Vec::from_iter(self.versions.iter().map(|version| version.id));
        made_for.sort();

        let mut names = Vec::from_iter(map.0.iter().map(|part| part.name));
        names.dedup();
        names.retain(|name| made_for.binary_search(name).is_err());

        let depths = self.sources.iter().map(|source| source.volume.depth());
        let depth = depths.max().unwrap_or(0).saturating_add(1);
        Ok(Merger {
            names,
            made_for,
            depth,
            made: Time::now(),
            awaited: plan.awaited.clone(),
        })
    }

    fn holds_only_indexes(&self) -> bool {
        let is_a_head = |origin: Id| {
            self.versions
                .iter()
                .any(|version| version.has_an_index_volume() && version.head() == origin)
        };
        self.sources
            .iter()
            .all(|source| source.volume.is_index || is_a_head(source.volume.origin()))
    }

    /// A node would refuse it only after the whole upload.
    fn check_the_manifest(&self, merge: &Merge) -> Result<()> {
        let mut volume = self.sources[0].volume.clone();
        volume.merged = Some(merge.merger.clone());
        let mut carried = self.versions.clone();
        carried.retain(|version| volume.has_name(version.head()));

        let manifest = Manifest::of_a_merge(&volume, merge.map.clone(), carried);
        let sealed = manifest.seal(&self.work.transfers.keys.manifest(Id::random()));
        if sealed.len() + MANIFEST_RESERVE > limits::BODY {
            return Err(
                Error::refused("the records of its versions do not fit in one manifest")
                    .hint("remove some versions, or lower `merge_size`"),
            );
        }
        Ok(())
    }
}
