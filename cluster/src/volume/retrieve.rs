//! The ladder: gets a volume back in the cheapest way that works (BJO 3.3.2).

use std::ops::Range;

use futures_util::stream::{self, StreamExt};
use por::{BLOCK, Medium, Salvage, Seed};
use serde::Serialize;
use snapshot::{Level, Time};
use wire::{PeerId, Reason};

use super::download::{Download, parcels};
use super::oracle::NodeOracle;
use super::rescue;
use crate::catalog::Entry;
use crate::error::{Error, Kind, Result};
use crate::job::Job;
use crate::model::{Located, Volume};
use crate::remote::is_away;
use crate::spool::Spool;

/// A node within its limit does not dodge this many challenges in a row.
const PROBES: usize = 48;

/// The rungs of the ladder, cheapest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// One replica was read, and it was right.
    #[default]
    Download,
    /// What was read was mended with the outer code, or pooled.
    Decode,
    /// Blocks were rebuilt from challenges.
    Extract,
}

impl Method {
    pub fn word(self) -> &'static str {
        ["download", "decode", "extract"][self as usize]
    }
}

/// One replica, and what has been learned about it.
struct Source {
    located: Located,
    replica: por::Replica,
    delivered: u64,
    bad_blocks: u64,
    patches: u32,
    /// Its data came in full, and did not have the volume's hash.
    mismatched: bool,
    trouble: Option<wire::Error>,
    /// Whether an extraction that ran to its end succeeded.
    extracted: Option<bool>,
}

impl Source {
    /// Whether it could not be tried in full, so that it may yet hold the data.
    fn is_away(&self) -> bool {
        let outage = |error: &wire::Error| {
            matches!(error.reason(), Some(Reason::Unavailable | Reason::Busy))
        };
        self.extracted.is_none()
            && self.trouble.as_ref().is_some_and(|error| {
                is_away(error) || outage(error) || matches!(error, wire::Error::Late)
            })
    }

    fn is_gone(&self) -> bool {
        self.trouble.as_ref().and_then(wire::Error::reason) == Some(Reason::Missing)
    }

    fn damage(&self) -> Option<String> {
        match self.bad_blocks {
            _ if self.is_gone() => Some("the node says that it is missing".into()),
            0 if self.extracted == Some(false) => {
                Some("it yields the data neither to a download nor to an extraction".into())
            }
            0 => self.mismatched.then(|| "its data does not match the volume's hash".into()),
            count => Some(format!("{count} of the blocks that were read are damaged")),
        }
    }
}

/// Gets `volume` into `data`, from any replica or only from those `on` one node. Other room that
/// is needed is taken beside `scratch`.
pub(crate) fn retrieve(
    job: Job,
    volume: &Volume,
    on: Option<PeerId>,
    data: &dyn Medium,
    scratch: &Spool,
) -> Result<Method> {
    let (code, parity) =
        (job.owner.keys.outer_code(volume.id, volume.geometry), scratch.sibling()?);
    let salvage = Salvage::new(&code, volume.hash, data, &parity);
    Retrieval::new(job, volume, on, &salvage, scratch)?.climb()
}

pub(crate) struct Retrieval<'a> {
    job: Job<'a>,
    volume: &'a Volume,
    salvage: &'a Salvage<'a>,
    scratch: &'a Spool,
    /// The most promising first.
    sources: Vec<Source>,
    /// No source was left out.
    complete: bool,
}

impl<'a> Retrieval<'a> {
    pub(crate) fn new(
        job: Job<'a>,
        volume: &'a Volume,
        on: Option<PeerId>,
        salvage: &'a Salvage<'a>,
        scratch: &'a Spool,
    ) -> Result<Retrieval<'a>> {
        let mut replicas = job.owner.catalog.read(|tx| tx.replicas_of(volume.id))?;
        let count = replicas.len();
        replicas.retain(|(located, _)| on.is_none_or(|node| node == located.node.id));
        replicas.sort_by_key(|(located, evidence)| {
            (!located.node.reachable(), evidence.state(Time::now(), true))
        });
        let source = |located: Located| {
            let replica = job.owner.keys.of(&located);
            Source {
                located,
                replica,
                delivered: 0,
                bad_blocks: 0,
                patches: 0,
                mismatched: false,
                trouble: None,
                extracted: None,
            }
        };
        let sources: Vec<Source> =
            replicas.into_iter().map(|(located, _)| source(located)).collect();
        Ok(Retrieval { job, volume, salvage, scratch, complete: sources.len() == count, sources })
    }

    /// Tries every way until the volume's hash matches, and records the damage that it met.
    pub(crate) fn climb(mut self) -> Result<Method> {
        let method = self.try_everything()?;
        let is_lost = method.is_none()
            && self.complete
            && !self.sources.is_empty()
            && !self.sources.iter().any(Source::is_away);
        self.report(method.is_some(), is_lost);
        method.ok_or_else(|| self.failure())
    }

    fn try_everything(&mut self) -> Result<Option<Method>> {
        let (salvage, geometry) = (self.salvage, self.volume.geometry);
        let (data, parity) = (0..geometry.data_blocks(), geometry.data_blocks()..geometry.blocks());
        let mut method = Method::Download;
        if self.complete && rescue::load(self.job, self.volume, salvage)? && self.decode()? {
            return Ok(Some(if salvage.corrected() > 0 { Method::Decode } else { method }));
        }
        // Only tags can tell a good patch from a bad one, so without them none is read.
        let newest = if self.volume.scheme.is_tagged() { u32::MAX } else { 0 };
        for index in 0..self.sources.len() {
            let read_in_full = self.download(index, data.clone(), newest)?;
            if salvage.is_whole()? {
                return Ok(Some(method));
            }
            self.sources[index].mismatched = read_in_full && newest == 0;
            if self.sources[index].delivered == 0 {
                continue;
            }
            method = Method::Decode;
            self.download(index, parity.clone(), newest)?;
            if self.decode()? || self.dig_beneath_patches(index)? {
                return Ok(Some(method));
            }
        }
        for index in 0..self.sources.len() {
            if self.takes_challenges(index) && self.extract(index)? {
                return Ok(Some(Method::Extract));
            }
        }
        Ok(None)
    }

    fn decode(&self) -> Result<bool> {
        self.job.step("decode", 0);
        Ok(self.salvage.decode()?)
    }

    /// Reads those of `blocks` that are not proven yet. False if the node did not give them all.
    fn download(&mut self, index: usize, blocks: Range<u64>, patches: u32) -> Result<bool> {
        let (
            salvage,
            Source { located, replica, delivered, bad_blocks, patches: seen, trouble, .. },
        ) = (self.salvage, &mut self.sources[index]);
        if trouble.is_some() {
            return Ok(false);
        }
        let lacking: u64 = salvage.lacking(blocks.clone()).map(|run| run.end - run.start).sum();
        let step = self.job.step("download", lacking * BLOCK as u64);
        *seen = if patches == u32::MAX { *seen } else { 0 };
        let outcome = Download { job: self.job, from: located, patches }.run(
            parcels(salvage.lacking(blocks)),
            |mut parcel| {
                *bad_blocks +=
                    replica.open(parcel.first, &mut parcel.bytes, &parcel.missing, salvage)?;
                (*delivered, *seen) =
                    (*delivered + parcel.missing.len() as u64, parcel.patches.max(*seen));
                step.advance(parcel.missing.len() * BLOCK)
            },
        )?;
        *trouble = outcome.err();
        Ok(trouble.is_none())
    }

    /// A patch cannot destroy data: what lies beneath it is read too, first the original parts
    /// and then one layer after another.
    fn dig_beneath_patches(&mut self, index: usize) -> Result<bool> {
        let (all, mut top) = (
            0..self.volume.geometry.blocks(),
            self.sources[index].patches.min(wire::limits::PATCHES),
        );
        let bad_blocks = self.sources[index].bad_blocks;
        let mut depth = 0;
        while top > 0 && self.download(index, all.clone(), depth)? {
            self.sources[index].bad_blocks = bad_blocks;
            if self.decode()? {
                return Ok(true);
            }
            top = if depth == 0 {
                top - 1
            } else {
                self.sources[index].patches.min(depth).saturating_sub(1)
            };
            depth = top;
        }
        Ok(false)
    }

    /// Whatever a node said when it was asked for blocks, it is extracted from if it takes
    /// challenges: otherwise it could pass every audit and never give anything back.
    fn takes_challenges(&self, index: usize) -> bool {
        let Source { located, replica, trouble, .. } = &self.sources[index];
        let remote = self.job.owner.fleet.remote(&located.node);
        let probe =
            |_| remote.challenge(located.target(), replica.challenge(&Seed(wire::random())), false);
        let taken = |reply: std::result::Result<Vec<u8>, wire::Error>| {
            reply.err().is_none_or(|error| error.reason() == Some(Reason::Refused))
        };
        let any_taken = stream::iter(0..PROBES)
            .map(probe)
            .buffer_unordered(PROBES)
            .any(|reply| std::future::ready(taken(reply)));
        trouble.as_ref().is_none_or(|error| !is_away(error) && self.job.owner.wait(any_taken))
    }

    fn extract(&mut self, index: usize) -> Result<bool> {
        let source = &mut self.sources[index];
        let oracle = NodeOracle::new(self.job, &source.located);
        let outcome = source.replica.extract(
            &oracle,
            self.salvage,
            &self.scratch.sibling()?,
            Seed(wire::random()),
        );
        let outcome = oracle.blame(outcome)?;
        source.extracted = outcome.as_ref().ok().copied();
        source.trouble = outcome.err().or(source.trouble.take());
        Ok(source.extracted == Some(true))
    }

    fn report(&self, whole: bool, lost: bool) {
        let (owner, volume) = (self.job.owner, self.volume);
        for source in &self.sources {
            let located = &source.located;
            if let Some(damage) = source.damage() {
                self.job.observer.warn(&format!("{}: {damage}", located.title()));
                owner.note(|tx| {
                    tx.update_evidence(located.replica.id, |evidence| {
                        evidence.report_damage(&damage)
                    })?;
                    tx.log(
                        Entry::new(
                            Level::Warning,
                            "damage",
                            format!("{}: {damage}", located.title()),
                        )
                        .about(located),
                    )
                });
            }
            if let Some(error) = source.trouble.as_ref().filter(|_| !source.is_gone()) {
                self.job.observer.warn(&format!(
                    "node {:?} {error} when asked for {}",
                    located.node.name,
                    volume.title()
                ));
                owner.note(|tx| {
                    if is_away(error) {
                        tx.record_contact(located.node.id, Err(error))
                    } else {
                        Ok(())
                    }
                });
            }
        }
        if whole || lost {
            owner.note(|tx| {
                if tx.set_lost(volume.id, lost)? && lost {
                    let message = format!(
                        "{} is lost: every way of getting it back has failed",
                        volume.title()
                    );
                    tx.log(Entry::new(Level::Critical, "lost", message).archive(&volume.archive))?;
                }
                Ok(())
            });
        }
    }

    fn failure(&self) -> Error {
        let title = self.volume.title();
        let away = self.sources.iter().find(|source| source.is_away());
        match away.and_then(|source| Some((&source.located.node.name, source.trouble.as_ref()?))) {
            Some((node, error)) => {
                let only_away = self.sources.iter().all(|source| source.is_away() && source.damage().is_none());
                let kind = if only_away { Kind::Incomplete } else { Kind::Damage };
                Error::new(kind, format!("cannot get {title}: node {node:?} {error}")).hint(error.hint())
            }
            None if self.sources.is_empty() => Error::new(Kind::Incomplete, format!("no replica of {title} is known there"))
                .hint("`holdfast status` shows where replicas are; `holdfast node add` finds those on a node that comes back"),
            None => Error::new(Kind::Damage, format!("cannot get {title}: it is damaged beyond what its code can mend"))
                .hint(if self.complete { "restore it from another source, and `put` it again" } else { "leave out --from, so that the other replicas are used too" }),
        }
    }
}
