//! A new version from its first volume to its entry in the catalog.

use std::time::Duration;

use archive::OwnFiles;
use archive::index::PieceKey;
use archive::storing::{Earlier, Packing, Writer};
use catalog::{Catalog, Claimant, Purpose};
use common::{
    Coverage, Error, Footprint, Job, Named, Result, Rhythm, Stake, Throttle, Version, check_name,
};
use decide::Node;
use decide::holdings::VersionEntry;
use por::Scheme;
use serde::Serialize;
use snapshot::Time;
use wire::{Id, PeerId, Traffic};

use super::{commit, ending, reuse};
use crate::audit::Challenger;
use crate::fleet::Fleet;
use crate::gate::Gatekeeper;
use crate::home::Config;
use crate::placing::{Ending, Layout, Leftovers, NodeSink};
use crate::reading;
use crate::reading::{Choice, Locator};
use crate::transfer::Placer;
use crate::workshop::Workshop;

/// What is settled before anything is read.
pub(crate) struct NewVersion<'a> {
    pub(crate) archive: &'a str,
    pub(crate) maker: Maker,
    pub(crate) layout: Layout,
    pub(crate) coverage: Coverage,
    /// Those to choose from.
    pub(crate) nodes: Vec<Node>,
    /// The nodes that the user has named, for later versions to keep to.
    pub(crate) on: Vec<PeerId>,
    /// How often a new version is due, if that is to change.
    pub(crate) every: Option<Duration>,
}

/// The command that makes a version. All the versions of an archive have the same.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Maker {
    Put,
    Adopt,
    /// `adopt --sync`.
    Sync,
}

#[derive(Clone, Debug, Serialize)]
pub struct Stored {
    pub name: String,
    pub version: u32,
    pub bytes: u64,
    /// Bytes that no earlier version had.
    pub new_bytes: u64,
    pub scheme: Scheme,
    /// The nodes that took new replicas.
    pub nodes: Vec<String>,
    /// Copies that were placed, of those wanted.
    pub copies: u8,
    pub copies_wanted: u8,
    /// Each names a path, and why it was left out.
    pub skipped: Vec<String>,
    /// It has next to nothing of the version before, and so pushes nothing out.
    pub collapsed: bool,
    pub traffic: Traffic,
}

pub(crate) struct Draft<'a> {
    challenger: &'a Challenger,
    sink: NodeSink<'a>,
    pub(crate) packing: Packing,
    pub(crate) key: PieceKey,
    version: Version,
    footprint: Footprint,
    /// The last version that did not collapse.
    previous: Option<Version>,
    pub(crate) own_files: OwnFiles,
}

/// The nodes that are `named`, or all if none is.
pub(crate) fn candidates(catalog: &Catalog, named: &[String]) -> Result<Vec<Node>> {
    let mut nodes = catalog.read(|tx| match named {
        [] => tx.nodes(),
        _ => named
            .iter()
            .map(|name| tx.node_named(name.trim()))
            .collect(),
    })?;
    nodes.sort_by_key(|node| node.id);
    nodes.dedup_by_key(|node| node.id);

    if let Some(node) = nodes.iter().find(|node| node.draining && !named.is_empty()) {
        return Err(
            Error::refused(format!("node {:?} is being drained", node.name))
                .hint("`holdfast node drain --cancel` ends that"),
        );
    }
    if nodes.is_empty() {
        let hint =
            "start one with `holdfast serve`, and add it with `holdfast node add NAME TICKET`";
        return Err(Error::refused("there are no nodes yet").hint(hint));
    }
    Ok(nodes)
}

/// Adds the version that `fill` writes. That says of each path that it had to skip why it had to.
pub(crate) fn write_version(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    new: NewVersion,
    fill: impl FnOnce(&mut Draft) -> Result<Vec<String>>,
) -> Result<Stored> {
    check_name(Named::Archive, new.archive)?;
    let gatekeeper = &workshop.gatekeeper;
    let worker = workshop.membership.worker()?.id;

    // Another home may have stored or removed the version that this one is to follow.
    await_any_node(&workshop.transfers.fleet, job, &new.nodes)?;
    gatekeeper.surveyor.glance(&new.nodes);
    gatekeeper
        .open()?
        .sparing_the_unreachable()?
        .free_abandoned()?;

    let holdings = gatekeeper.catalog.read(|tx| tx.holdings(new.archive))?;
    reading::resolve_late_versions(reading::work(&workshop.transfers, job), &holdings)?;

    let throttle = Throttle::new(&config.put_bandwidth);
    let mut draft = Draft::begin(workshop, config, job.throttled(&throttle), worker, new)?;
    let outcome = match fill(&mut draft) {
        Ok(skipped) => draft.commit(gatekeeper, skipped),
        Err(error) => Err(error),
    };

    let ending = Ending::of(&outcome, config.keep_unfinished);
    if let Err(error) = ending::tidy_up(gatekeeper, &draft.version, &draft.sink, ending) {
        tracing::debug!("could not take back the volumes that are not needed: {error}");
    }
    outcome
}

/// If the time runs out, the first upload fails and says why.
fn await_any_node(fleet: &Fleet, job: Job, nodes: &[Node]) -> Result<()> {
    while job.is_patient()
        && let Err(awaited) = fleet.greet_until_one_answers(nodes)
    {
        if !job.wait_for(&awaited, Stake::TheJob)? {
            break;
        }
    }
    Ok(())
}

impl<'a> Draft<'a> {
    fn begin(
        workshop: &'a Workshop,
        config: &Config,
        job: Job<'a>,
        worker: Id,
        new: NewVersion,
    ) -> Result<Draft<'a>> {
        let transfers = &workshop.transfers;
        let ever = transfers.catalog.read(|tx| tx.versions_ever(new.archive))?;
        let version = blank_version(&ever, &new)?;
        let kept = ever.into_iter().filter(|entry| entry.mark.is_none());
        let previous = kept.map(|entry| entry.version).rfind(Version::is_yardstick);

        let placer = Placer::new(transfers, job, worker, new.nodes)?;
        let claimant = Claimant {
            archive: new.archive.to_owned(),
            purpose: Purpose::NewVersion,
            worker,
            keep: config.keep_unfinished,
        };
        let leftovers =
            Leftovers::take_over(&placer, &workshop.challenger, &claimant, &new.layout)?;

        let packing = new.layout.packing(config);
        let mut sink = NodeSink::new(placer, new.layout, claimant, leftovers)?;
        sink.caps = vec![packing.spool_size, packing.pack_size, packing.volume_size];

        Ok(Draft {
            challenger: &workshop.challenger,
            key: transfers.keys.pieces(new.archive),
            packing,
            sink,
            version,
            footprint: Footprint::default(),
            previous,
            own_files: OwnFiles::find(&transfers.own_paths),
        })
    }

    /// It may take audits to find the volumes that can serve again.
    fn earlier_volumes(&mut self) -> Result<Earlier> {
        let NodeSink {
            placer,
            layout,
            reusable,
            ..
        } = &mut self.sink;
        if let Some(previous) = &self.previous {
            // A rotated disk, or a mirror that is synced, gets what it lacks once it is back.
            let rotated = placer
                .nodes
                .iter()
                .filter(|node| node.setup.away.is_some())
                .count();
            let may_lack = if self.version.synced {
                placer.nodes.len()
            } else {
                rotated
            };
            *reusable = reuse::reusable(
                &placer.transfers.catalog,
                self.challenger,
                placer.job,
                previous,
                layout,
                &placer.nodes,
                may_lack,
            )?;
        }

        let lengths = reusable.iter().map(|(&id, volume)| (id, volume.length()));
        Ok(Earlier::new(self.previous.clone(), lengths.collect()))
    }

    /// What the new version can build on.
    pub(crate) fn earlier(&mut self) -> Result<Earlier> {
        let mut earlier = self.earlier_volumes()?;
        let NodeSink {
            placer,
            leftovers,
            reusable,
            ..
        } = &mut self.sink;
        earlier.interrupted = leftovers.lend_files(placer.transfers)?;
        for (&id, volume) in &leftovers.lent {
            earlier.reusable.insert(id, volume.length());
            reusable.insert(id, volume.clone());
        }

        let Some(previous) = &self.previous else {
            return Ok(earlier);
        };

        let Placer { transfers, job, .. } = self.sink.placer;
        let locator = Locator::new(&transfers.catalog, previous, Choice::Serving)?;
        let read =
            reading::read_in_parts(reading::work(transfers, job), previous, &mut |mut part| {
                locator.look_up_all(&mut part.entries);
                earlier.add_part(part, self.packing, &transfers.spools)
            });

        let pages = match read {
            Ok(read) => Vec::from_iter(
                read.pages
                    .into_iter()
                    .flat_map(|page| locator.look_up(page)),
            ),
            Err(error) if error.is_unobtainable() => {
                job.observer
                    .warn(&format!("{error}; so every file is stored anew"));
                Vec::new()
            }
            Err(error) => return Err(error),
        };
        earlier.end_index(&pages, self.packing);
        Ok(earlier)
    }

    pub(crate) fn writer(&mut self, earlier: Earlier) -> Writer<'_> {
        let Placer { transfers, job, .. } = self.sink.placer;
        Writer {
            job,
            sink: &mut self.sink,
            packing: self.packing,
            key: &self.key,
            spools: &transfers.spools,
            own_files: &self.own_files,
            earlier,
            version: &mut self.version,
            footprint: &mut self.footprint,
        }
    }

    fn commit(&mut self, gatekeeper: &Gatekeeper, skipped: Vec<String>) -> Result<Stored> {
        let Layout { scheme, copies, .. } = self.sink.layout;
        self.version.number = commit::enter(&gatekeeper.catalog, &self.version, &self.footprint)?;
        let fewest = commit::confirm(gatekeeper, self.sink.placer.job, &self.version, scheme)?;

        Ok(Stored {
            name: self.version.archive.clone(),
            version: self.version.number,
            bytes: self.version.bytes,
            new_bytes: self.sink.new_bytes,
            scheme,
            nodes: self.sink.placer.used.iter().cloned().collect(),
            copies: fewest.min(copies.into()) as u8,
            copies_wanted: copies,
            skipped,
            collapsed: self.version.is_collapsed(),
            traffic: gatekeeper.fleet.traffic(),
        })
    }
}

/// The version that follows all that its archive has `ever` had, which are given oldest first.
fn blank_version(ever: &[VersionEntry], new: &NewVersion) -> Result<Version> {
    let adopted = new.maker != Maker::Put;
    let last_kept = ever.iter().rfind(|entry| entry.mark.is_none());
    if last_kept.is_some_and(|last| last.version.adopted != adopted) {
        let other = if adopted { "put" } else { "adopt" };
        let message = format!("{:?} was made by `holdfast {other}`", new.archive);
        return Err(Error::refused(message).hint("choose another name"));
    }

    // A removed version keeps its number for as long as it can be restored.
    let last_number = ever.iter().map(|entry| entry.version.number).max();
    let after_the_last = ever.last().map_or(0, |last| last.version.created.0 + 1);

    let number = last_number.map_or(1, |last| last.saturating_add(1));
    let now = Time::now();
    let created = now.max(Time(after_the_last));

    let mut kept = ever.iter().rev().filter(|entry| entry.mark.is_none());
    let every = new
        .every
        .or(kept.find_map(|entry| Some(entry.version.rhythm?.every)));
    Ok(Version {
        adopted,
        synced: new.maker == Maker::Sync,
        coverage: new.coverage.clone(),
        on: new.on.clone(),
        rhythm: every.map(|every| Rhythm { every, stored: now }),
        ..Version::blank(new.archive, number, created)
    })
}
