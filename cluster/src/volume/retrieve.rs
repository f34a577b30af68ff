//! The rungs of the ladder (BJO 3.3.2), for the replicas that hold the same bytes: all those of a
//! volume, or those of one share.

use std::ops::Range;

use futures_util::stream::{self, StreamExt};
use por::{BLOCK, Salvage, Seed};
use serde::Serialize;
use snapshot::Level;
use wire::Reason;

use super::download::{Download, parcels};
use super::oracle::NodeOracle;
use crate::catalog::Entry;
use crate::error::Result;
use crate::job::Job;
use crate::model::Located;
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

    /// Completes "by …".
    pub fn noun(self) -> &'static str {
        ["download", "decoding", "extraction"][self as usize]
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
    /// The challenges of an extraction that it failed.
    failures: u64,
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
            0 if self.failures > 0 => {
                Some(format!("it failed {} challenges of an extraction", self.failures))
            }
            0 => self.mismatched.then(|| "its data does not match the volume's hash".into()),
            count => Some(format!("{count} of the blocks that were read are damaged")),
        }
    }
}

pub(super) struct Retrieval<'a> {
    job: Job<'a>,
    pub(super) salvage: &'a Salvage<'a>,
    scratch: &'a Spool,
    /// The most promising first.
    sources: Vec<Source>,
    /// Once the hash has matched: how.
    pub(super) method: Option<Method>,
}

impl<'a> Retrieval<'a> {
    /// Other room that is needed is taken beside `scratch`.
    pub(super) fn new(
        job: Job<'a>,
        replicas: &[Located],
        salvage: &'a Salvage<'a>,
        scratch: &'a Spool,
    ) -> Result<Retrieval<'a>> {
        let source = |located: &Located| {
            let (delivered, bad_blocks, patches, mismatched, trouble, extracted) =
                Default::default();
            let (located, replica) = (located.clone(), job.owner.handle(located)?);
            Ok(Source {
                located,
                replica,
                delivered,
                bad_blocks,
                patches,
                mismatched,
                trouble,
                extracted,
                failures: 0,
            })
        };
        Ok(Retrieval {
            job,
            salvage,
            scratch,
            sources: replicas.iter().map(source).collect::<Result<_>>()?,
            method: None,
        })
    }

    /// Downloads and decodes, until the hash matches.
    pub(super) fn read(&mut self) -> Result<()> {
        let (salvage, geometry) = (self.salvage, self.salvage.geometry());
        let (data, parity) = (0..geometry.data_blocks(), geometry.data_blocks()..geometry.blocks());
        let mut method = Method::Download;
        for index in 0..self.sources.len() {
            let scheme = self.sources[index].located.volume.scheme;
            // Only tags can tell a good patch from a bad one, so without them none is read.
            let newest = if scheme.is_tagged() { u32::MAX } else { 0 };
            // Public tags are so slow to check that the hash is asked first.
            let hasty = scheme.is_public()
                && index == 0
                && self.download(index, data.clone(), newest, false)?
                && salvage.is_whole()?;
            let read_in_full = hasty || self.download(index, data.clone(), newest, true)?;
            if hasty || salvage.is_whole()? {
                self.method = Some(method);
                break;
            }
            self.sources[index].mismatched = read_in_full && newest == 0;
            if self.sources[index].delivered == 0 {
                continue;
            }
            method = Method::Decode;
            self.download(index, parity.clone(), newest, true)?;
            if self.decode()? || self.dig_beneath_patches(index)? {
                self.method = Some(method);
                break;
            }
        }
        Ok(())
    }

    /// Extracts from each node that takes challenges, until the hash matches.
    pub(super) fn extract(&mut self) -> Result<()> {
        for index in 0..self.sources.len() {
            if self.method.is_none() && self.takes_challenges(index) && self.extract_from(index)? {
                self.method = Some(Method::Extract);
            }
        }
        Ok(())
    }

    fn decode(&self) -> Result<bool> {
        self.job.step("decode", 0);
        Ok(self.salvage.decode()?)
    }

    /// Reads those of `blocks` that are not proven yet. False if the node did not give them all.
    fn download(
        &mut self,
        index: usize,
        blocks: Range<u64>,
        patches: u32,
        checked: bool,
    ) -> Result<bool> {
        let (
            salvage,
            Source { located, replica, delivered, bad_blocks, patches: seen, trouble, .. },
        ) = (self.salvage, &mut self.sources[index]);
        if trouble.is_some() {
            return Ok(false);
        }
        let lacking: u64 =
            replica.wanted(salvage, blocks.clone()).map(|run| run.end - run.start).sum();
        let step = self.job.step("download", lacking * BLOCK as u64);
        *seen = if patches == u32::MAX { *seen } else { 0 };
        let outcome = Download { job: self.job, from: located, patches }.run(
            parcels(replica.wanted(salvage, blocks)),
            |mut parcel| {
                if located.volume.adopted.is_some() {
                    // A block of a lost file may hold the end of another, and its tag tells the rest.
                    parcel.missing.fill(false);
                }
                if checked {
                    *bad_blocks +=
                        replica.open(parcel.first, &mut parcel.bytes, &parcel.missing, salvage)?;
                } else {
                    replica.open_unchecked(
                        parcel.first,
                        &mut parcel.bytes,
                        &parcel.missing,
                        salvage,
                    )?;
                }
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
            0..self.salvage.geometry().blocks(),
            self.sources[index].patches.min(wire::limits::PATCHES),
        );
        let bad_blocks = self.sources[index].bad_blocks;
        let mut depth = 0;
        while top > 0 && self.download(index, all.clone(), depth, true)? {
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
            |_| remote.challenge(located.target(), replica.probe(&Seed(wire::random())), false);
        let taken = |reply: std::result::Result<Vec<u8>, wire::Error>| {
            reply.err().is_none_or(|error| error.reason() == Some(Reason::Refused))
        };
        let any_taken = stream::iter(0..PROBES)
            .map(probe)
            .buffer_unordered(PROBES)
            .any(|reply| std::future::ready(taken(reply)));
        trouble.as_ref().is_none_or(|error| !is_away(error) && self.job.owner.wait(any_taken))
    }

    fn extract_from(&mut self, index: usize) -> Result<bool> {
        let source = &mut self.sources[index];
        let oracle = NodeOracle::new(self.job, &source.located);
        let outcome = source.replica.extract(
            &oracle,
            self.salvage,
            &self.scratch.sibling()?,
            Seed(wire::random()),
        );
        source.failures = oracle.failures();
        let outcome = oracle.blame(outcome)?;
        source.extracted = outcome.as_ref().ok().copied();
        source.trouble = outcome.err().or(source.trouble.take());
        Ok(source.extracted == Some(true))
    }

    /// Records the damage and the outages that were met.
    pub(super) fn report(&self) {
        let owner = self.job.owner;
        for source in &self.sources {
            let located = &source.located;
            if let Some(damage) = source.damage() {
                self.job.observer.warn(&format!("{}: {damage}", located.title()));
                owner.note(|tx| {
                    if tx
                        .locate(located.replica.id)?
                        .is_some_and(|(_, evidence)| evidence.is_catching_up(&located.volume))
                    {
                        return Ok(());
                    }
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
                    "asked for {}, node {:?} {error}",
                    located.volume.title(),
                    located.node.name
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
    }

    /// A node that could not be tried in full, and may yet hold the data, with the reason.
    pub(super) fn away(&self) -> Option<(&str, &wire::Error)> {
        let source = self.sources.iter().find(|source| source.is_away())?;
        Some((&source.located.node.name, source.trouble.as_ref()?))
    }

    /// Whether some replica was found wanting, and not merely away.
    pub(super) fn met_damage(&self) -> bool {
        self.method.is_none()
            && self.sources.iter().any(|source| !source.is_away() || source.damage().is_some())
    }
}
