//! One scrub of one replica, and what it enters in the catalog.

use std::collections::BTreeSet;
use std::ops::Range;
use std::pin::pin;
use std::time::{Duration, Instant};

use catalog::{Entry, Tx};
use common::{Result, some_paths};
use decide::Located;
use decide::evidence::Evidence;
use decide::scrub::Progress;
use futures_util::StreamExt;
use por::{BLOCK, Seed};
use snapshot::{EventKind, Level, Stage};
use wire::{Id, Reason};

use super::naming::damaged_files;
use crate::keeping::{
    Absent, Audited, Comparison, FileCheck, Mending, Work, keeper, reread_and_locate,
};
use crate::survey::{Manner, Surveyor};
use crate::transfer::{Fold, NodeOracle, folds};

/// How often the auditor notes how far it has come.
const BETWEEN_NOTES: Duration = Duration::from_secs(1);

/// Damage in more places than this is located only roughly.
const MOST_PLACES: usize = 2048;

/// A scrub goes on past so many ranges without an answer, so that a bad spot on a disk hides nothing.
const MOST_UNANSWERED: usize = 3;

pub(crate) enum Scrubbed {
    Flawless,
    /// With the paths of the files that it touches.
    Damaged(BTreeSet<Vec<u8>>),
    /// Why not every block could be checked. Nothing is held against the node.
    Unfinished(String),
    /// It was removed meanwhile.
    Gone,
}

#[derive(Clone, Copy)]
pub(crate) struct Scrubber<'a> {
    pub(crate) work: Work<'a>,
    pub(crate) surveyor: &'a Surveyor,
}

struct Scrub<'a> {
    work: Work<'a>,
    surveyor: &'a Surveyor,
    located: Located,
    /// As it was at the start.
    evidence: Evidence,
    keyed: por::Replica,
    progress: Progress,
    start: Start,
}

#[derive(Clone, Copy, PartialEq)]
enum Start {
    Afresh,
    WhereItStopped,
}

/// What the blocks have shown.
#[derive(Default)]
struct Blocks {
    has_failed: bool,
    damaged: Vec<Range<u64>>,
    /// Why the rest were not checked.
    stopped_by: Option<String>,
}

impl Scrubber<'_> {
    /// From the first block, whatever the auditor has done.
    pub(crate) fn in_full(self, replica: Id) -> Result<Scrubbed> {
        self.scrub(replica, Start::Afresh)
    }

    /// The auditor's own scrub, which outlives a restart.
    pub(crate) fn go_on(self, replica: Id) -> Result<Scrubbed> {
        self.scrub(replica, Start::WhereItStopped)
    }

    fn scrub(self, replica: Id, start: Start) -> Result<Scrubbed> {
        let Scrubber { work, surveyor } = self;
        let (found, began) = work
            .transfers
            .catalog
            .read(|tx| Ok((tx.locate(replica)?, tx.clock())))?;
        let Some((located, evidence)) = found else {
            return Ok(Scrubbed::Gone);
        };

        let earlier = evidence.scrub.filter(|_| start == Start::WhereItStopped);
        let mut scrub = Scrub {
            keyed: work.transfers.keyed(&located)?,
            progress: earlier.unwrap_or(Progress { began, blocks: 0 }),
            work,
            surveyor,
            located,
            evidence,
            start,
        };
        match scrub.run() {
            Err(error) if error.is_unobtainable() => Ok(Scrubbed::Unfinished(error.message)),
            outcome => outcome,
        }
    }
}

fn is_an_answer(error: &wire::Error) -> bool {
    matches!(error.reason(), Some(Reason::Missing | Reason::Refused))
}

impl Scrub<'_> {
    fn run(&mut self) -> Result<Scrubbed> {
        if self.evidence.keyless {
            return Ok(Scrubbed::Unfinished(
                "the secret that checks it was lost".into(),
            ));
        }
        let blocks = if self.located.volume.scheme.is_tagged() {
            self.fold()?
        } else {
            self.download()?
        };

        // Asked last, so that it explains whatever a prune has done to a mirror meanwhile.
        let files = self.check_files();
        let excuse = files.out_of_step.or(files.excuse.map(str::to_owned));
        if let Some(why) = excuse.or(files.unanswered.map(|error| format!("the node {error}"))) {
            return Ok(Scrubbed::Unfinished(why));
        }

        let is_damaged = blocks.has_failed || files.loss.is_some();
        if let Some(why) = blocks.stopped_by.filter(|_| !is_damaged) {
            return Ok(Scrubbed::Unfinished(why));
        }

        let empty =
            match keeper(&self.located.volume.way).lacking_empty_files(self.work, &self.located) {
                Err(error) if is_damaged && error.is_unobtainable() => Vec::new(),
                empty => empty?,
            };
        if !is_damaged && empty.is_empty() {
            self.work
                .transfers
                .catalog
                .write(|tx| self.record_success(tx))?;
            return Ok(Scrubbed::Flawless);
        }
        self.report_damage(
            &blocks.damaged,
            empty.into_iter().chain(files.lost_paths).collect(),
        )
    }

    fn check_files(&self) -> FileCheck {
        let fleet = &self.work.transfers.fleet;
        let audited = Audited {
            remote: &fleet.remote(&self.located.node),
            keyed: &self.keyed,
            located: &self.located,
            evidence: &self.evidence,
        };
        fleet.wait(keeper(&self.located.volume.way).check_files(audited))
    }

    fn fold(&mut self) -> Result<Blocks> {
        let Work { transfers, job, .. } = self.work;
        let remote = transfers.fleet.remote(&self.located.node);
        let meter = job.begin(
            Stage::Scrub,
            self.keyed
                .shape()
                .blocks()
                .saturating_sub(self.progress.blocks)
                * BLOCK as u64,
        );

        let mut blocks = Blocks::default();
        let mut unanswered = 0;
        let mut noted = Instant::now();
        let mut folds = pin!(folds(
            &remote,
            &self.keyed,
            self.located.target(),
            self.progress.blocks
        ));

        while let Some(Fold {
            blocks: range,
            is_right,
        }) = transfers.fleet.wait(folds.next())
        {
            job.shutdown.check()?;
            match is_right {
                Ok(true) if blocks.damaged.is_empty() && unanswered == 0 => {
                    self.progress.blocks = range.end
                }
                Ok(true) => {}
                Err(error) if !is_an_answer(&error) => {
                    blocks.stopped_by = Some(format!("the node {error}"));
                    unanswered += 1;
                    if unanswered > MOST_UNANSWERED || error.is_away() {
                        break;
                    }
                }
                Ok(false) | Err(_) => blocks.damaged.push(range.clone()),
            }

            if noted.elapsed() >= BETWEEN_NOTES {
                noted = Instant::now();
                self.note_progress()?;
            }
            let bytes = (range.end - range.start) as usize * BLOCK;
            meter.advance(bytes)?;
            job.pace(bytes)?;
        }

        self.note_progress()?;
        self.locate(blocks)
    }

    fn note_progress(&self) -> Result<()> {
        if self.start == Start::Afresh {
            return Ok(());
        }

        self.work.transfers.catalog.write(|tx| {
            let id = self.located.replica.id;
            let Some((_, mut evidence)) = tx
                .locate(id)?
                .filter(|(_, now)| !now.damaged && now.scrubbed == self.evidence.scrubbed)
            else {
                return Ok(());
            };
            evidence.scrub = Some(self.progress);
            tx.save_evidence(id, &evidence)
        })
    }

    fn locate(&self, blocks: Blocks) -> Result<Blocks> {
        if blocks.damaged.is_empty() {
            return Ok(blocks);
        }

        let Work { transfers, job, .. } = self.work;
        job.begin(Stage::Locate, 0);
        let oracle = NodeOracle::new(&transfers.fleet, job, &self.located);
        let narrowed = self.keyed.narrow(
            blocks.damaged.clone(),
            &oracle,
            &Seed(wire::random()),
            MOST_PLACES,
        );
        let damaged = oracle.blame(narrowed)?.unwrap_or(blocks.damaged);

        // What was known to be damaged, and passes now, has been mended by another process.
        let has_failed = !damaged.is_empty() || !self.evidence.damaged;
        Ok(Blocks {
            has_failed,
            damaged,
            ..blocks
        })
    }

    fn download(&self) -> Result<Blocks> {
        let mending = Mending {
            work: self.work,
            located: &self.located,
            absent: Absent::Leave,
            retrieved: &|_| {},
        };
        let (comparison, damaged) = reread_and_locate(keeper(&self.located.volume.way), &mending)?;

        Ok(Blocks {
            has_failed: comparison == Comparison::Different,
            damaged,
            stopped_by: (comparison == Comparison::Unread)
                .then(|| "the node refuses to be read".into()),
        })
    }

    fn record_success(&self, tx: &mut Tx) -> Result<()> {
        let began = self.progress.began;
        tx.update_evidence(self.located.replica.id, |evidence| {
            evidence.finish_scrub(began)
        })?;

        let message = format!(
            "{} is scrubbed: every block has verified",
            self.located.title()
        );
        tx.log(Entry::new(Level::Info, EventKind::Scrubbed, message).about(&self.located))
    }

    /// It is recorded even if its files cannot be named.
    fn report_damage(
        &self,
        blocks: &[Range<u64>],
        mut paths: BTreeSet<Vec<u8>>,
    ) -> Result<Scrubbed> {
        let Scrub { work, located, .. } = self;
        let catalog = &work.transfers.catalog;

        // Another home may have freed it, and the node's records would say so.
        work.transfers
            .fleet
            .wait(self.surveyor.compare(&located.node, Manner::Listen))?;
        if !catalog.read(|tx| tx.is_expected(located))? {
            return Ok(Scrubbed::Gone);
        }

        let named = damaged_files(*work, located, blocks);
        paths.extend(named.iter().flatten().cloned());
        let note = if paths.is_empty() {
            "a scrub found damage, and no file that it touches".to_owned()
        } else {
            format!(
                "a scrub found damage in {}",
                some_paths(paths.iter().map(Vec::as_slice))
            )
        };

        catalog.write(|tx| {
            tx.update_evidence(located.replica.id, |evidence| evidence.report_damage(&note))?;
            let message = format!("{}: {note}", located.title());
            tx.log(Entry::new(Level::Warning, EventKind::Damage, message).about(located))
        })?;
        match named {
            Err(error) if error.is_interrupted() => Err(error),
            _ => Ok(Scrubbed::Damaged(paths)),
        }
    }
}
