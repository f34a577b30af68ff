//! One replica in a retrieval, and what is learned about it there.

use std::ops::Range;

use catalog::{Catalog, Entry, Tx};
use common::{Awaited, Job, Observer, Result};
use decide::Located;
use decide::evidence::{EXPOSED, Evidence};
use por::{BLOCK, Salvage, Seed};
use snapshot::{EventKind, Level, Stage, State};
use wire::Reason;

use super::probing::probe;
use crate::fleet::{Fleet, Parcel};
use crate::transfer::{ALL_PATCHES, Download, NodeOracle, Transfers, parcels};

/// Reads that a node may fail, each just after it has answered a challenge, before it is extracted from.
const SECOND_CHANCES: u32 = 2;
/// Blocks that it has to give, to earn them anew.
const HEADWAY: u64 = 1024;

const FORGED: &str = "it has wrong blocks with valid tags, which takes the key or bad memory";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tags {
    Checked,
    Unchecked,
}

/// What to make of a node's word that some blocks are missing.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Gaps {
    Believed,
    /// Part of such a block may be there, and its tag tells whether that is enough.
    CheckedAnyway,
}

/// What one rung works with.
#[derive(Clone, Copy)]
pub(super) struct Climb<'a> {
    pub(super) transfers: &'a Transfers,
    pub(super) job: Job<'a>,
    pub(super) salvage: &'a Salvage<'a>,
}

#[derive(Default)]
pub(super) struct Conduct {
    /// The node took a connection.
    answered: bool,
    pub(super) delivered: u64,
    pub(super) bad_blocks: u64,
    /// Those that it gave while it was read beside other replicas. Some may be counted again above.
    pub(super) bad_beside_others: u64,
    /// It gave bytes there that turned out to be wrong, and no tag had shown that.
    pub(super) misled: bool,
    /// All its data was compared with the right bytes, and none is forged.
    pub(super) cleared: bool,
    /// One more than the number of the newest patch that it has applied.
    pub(super) patches: u32,
    /// Its data came in full, and did not have the volume's hash.
    pub(super) mismatched: bool,
    pub(super) trouble: Option<wire::Error>,
    /// Whether an extraction that ran to its end succeeded.
    pub(super) extracted: Option<bool>,
    /// The challenges of an extraction that it failed.
    pub(super) failures: u64,
    pub(super) forged: bool,
}

pub(super) struct Source {
    gaps: Gaps,
    pub(super) located: Located,
    pub(super) replica: por::Replica,
    /// The secret that checks its blocks and its answers was lost.
    keyless: bool,
    /// How the read went depended on the stripes, and its node could watch.
    exposed: bool,
    pub(super) conduct: Conduct,
    /// Nothing was known against it, or its node, when the read began.
    is_sound: bool,
    /// What ended its read beside others. It is asked again by itself if they do not suffice.
    pub(super) stumble: Option<wire::Error>,
    /// It has given all that it will, and is not read again when another source comes back.
    pub(super) is_spent: bool,
    /// The end of the last block that it has ever given.
    pub(super) furthest: u64,
    /// The second chances that it has had, and how far it had come at the first.
    chances: u32,
    furthest_at_first_chance: u64,
    /// What the user has been told of it.
    told_damage: Option<String>,
    told_trouble: bool,
}

/// A node that is late may yet hold the data, too.
fn is_outage(error: &wire::Error) -> bool {
    error.is_outage() || *error == wire::Error::Late
}

impl Source {
    pub(super) fn new(transfers: &Transfers, located: &Located, gaps: Gaps) -> Result<Source> {
        let id = located.replica.id;
        let (secret, is_sound) = transfers.catalog.read(|tx| {
            let is_blamed = tx.locate(id)?.is_none_or(|(_, evidence)| {
                evidence.state_on(&located.node, tx.clock()) > State::Unproven
                    || located.volume.keeping().is_catching_up(&evidence)
            });
            Ok((tx.secret(located)?, !is_blamed && !tx.is_marked(id)?))
        })?;
        Ok(Source {
            gaps,
            keyless: located.volume.scheme.keeps_secrets() && secret.is_empty(),
            replica: transfers.keys.of(located, secret),
            located: located.clone(),
            exposed: false,
            conduct: Conduct::default(),
            is_sound,
            stumble: None,
            is_spent: false,
            furthest: 0,
            chances: 0,
            furthest_at_first_chance: 0,
            told_damage: None,
            told_trouble: false,
        })
    }

    /// Whether each of its blocks can be checked by itself.
    pub(super) fn is_tagged(&self) -> bool {
        self.located.volume.scheme.is_tagged() && !self.keyless
    }

    /// Only tags can tell a good patch from a bad one, so without them none is read.
    pub(super) fn patches_to_read(&self) -> u32 {
        if self.located.volume.scheme.is_tagged() {
            ALL_PATCHES
        } else {
            0
        }
    }

    /// Public tags are so slow to check that a hash is asked first.
    pub(super) fn has_quick_tags(&self) -> bool {
        self.is_tagged() && !self.located.volume.scheme.is_public()
    }

    /// The blocks of a sealed parcel that are missing, or that quick tags show to be wrong.
    pub(super) fn count_bad(&self, first: u64, parcel: &[u8], missing: &[bool]) -> u64 {
        let authentic = self
            .has_quick_tags()
            .then(|| self.replica.authentic(first, parcel))
            .flatten();
        let is_bad = |at: &usize| missing[*at] || authentic.as_ref().is_some_and(|all| !all[*at]);
        (0..missing.len()).filter(is_bad).count() as u64
    }

    /// Whether it is worth reading beside other replicas.
    pub(super) fn is_fit_to_share(&self) -> bool {
        let has_done_well =
            self.stumble.is_none() && self.conduct.trouble.is_none() && self.damage().is_none();
        self.is_sound && has_done_well && self.replica.can_be_read_in_part()
    }

    /// Whether it has given something, and may give more.
    pub(super) fn is_readable(&self) -> bool {
        self.conduct.delivered > 0 && self.conduct.trouble.is_none()
    }

    /// Whether it could not be tried in full, so that it may yet hold the data.
    pub(super) fn is_away(&self) -> bool {
        self.conduct.extracted.is_none() && self.conduct.trouble.as_ref().is_some_and(is_outage)
    }

    pub(super) fn awaited(&self) -> Option<Awaited> {
        let error = self
            .conduct
            .trouble
            .clone()
            .filter(|error| error.may_pass() && self.is_away())?;
        Some(Awaited {
            node: self.located.node.name.clone(),
            error,
        })
    }

    /// Has it read again after a wait, if that was for it. What it lacks is then counted anew.
    pub(super) fn revive(&mut self) {
        self.is_spent = self.awaited().is_none();
        if !self.is_spent {
            self.chances = 0;
            self.forget_trouble();
        }
    }

    fn forget_trouble(&mut self) {
        self.conduct.trouble = None;
        self.conduct.bad_blocks = 0;
    }

    /// Whether its read failed for a reason that may pass, and it has not shown that to be an excuse.
    pub(super) fn deserves_a_second_chance(&self) -> bool {
        let has_made_headway = self.furthest >= self.furthest_at_first_chance + HEADWAY;
        let may_pass = self
            .conduct
            .trouble
            .as_ref()
            .is_some_and(wire::Error::may_pass);
        may_pass && (self.chances < SECOND_CHANCES || has_made_headway)
    }

    /// True if it deserves one and answers a challenge, so that it is to be read again at once.
    pub(super) fn take_second_chance(&mut self, fleet: &Fleet) -> bool {
        if !self.deserves_a_second_chance() || !self.answers_challenges(fleet) {
            return false;
        }

        if self.chances == 0 || self.furthest >= self.furthest_at_first_chance + HEADWAY {
            self.chances = 0;
            self.furthest_at_first_chance = self.furthest;
        }
        self.chances += 1;
        self.forget_trouble();
        true
    }

    /// Notes that it has given the blocks before `end`.
    pub(super) fn note_arrival(furthest: &mut u64, job: Job, located: &Located, end: u64) {
        if end > *furthest {
            *furthest = end;
            job.note_progress(&located.node.name);
        }
    }

    fn is_gone(&self) -> bool {
        let is_missing = |error: &wire::Error| error.reason() == Some(Reason::Missing);
        self.conduct
            .trouble
            .iter()
            .chain(&self.stumble)
            .any(is_missing)
    }

    pub(super) fn damage(&self) -> Option<String> {
        let conduct = &self.conduct;
        match conduct.bad_blocks.max(conduct.bad_beside_others) {
            _ if self.is_gone() => Some("the node says that it is missing".into()),
            _ if conduct.forged => Some(FORGED.into()),
            0 if conduct.extracted == Some(false) => {
                Some("it yields the data neither to a download nor to an extraction".into())
            }
            0 if conduct.failures > 0 => Some(format!(
                "it failed {} challenges of an extraction",
                conduct.failures
            )),
            0 => (conduct.mismatched || conduct.misled)
                .then(|| "its data does not match the volume's hash".into()),
            count => Some(format!("{count} of the blocks that were read are damaged")),
        }
    }

    /// Reads those of `blocks` that are not verified yet, with the patches numbered below `depth`.
    /// Gives one more than the number of the newest that applied, or `None` if the node did not
    /// give all the blocks.
    pub(super) fn download(
        &mut self,
        climb: Climb,
        blocks: Range<u64>,
        depth: u32,
        tags: Tags,
    ) -> Result<Option<u32>> {
        let Climb {
            transfers,
            job,
            salvage,
        } = climb;
        self.connect(&transfers.fleet, job)?;
        let Source {
            gaps,
            located,
            replica,
            conduct,
            furthest,
            ..
        } = self;
        if conduct.trouble.is_some() {
            return Ok(None);
        }

        let lacking: u64 = replica
            .wanted(salvage, blocks.clone())
            .map(|run| run.end - run.start)
            .sum();
        let meter = job.begin(Stage::Download, lacking * BLOCK as u64);
        let mut applied = 0;

        let download = Download {
            fleet: &transfers.fleet,
            job,
            from: located,
            patches: depth,
        };
        let outcome = download.run(parcels(replica.wanted(salvage, blocks)), |parcel| {
            let Parcel {
                first,
                mut bytes,
                mut missing,
                patches,
            } = parcel;
            if *gaps == Gaps::CheckedAnyway {
                missing.fill(false);
            }

            if tags == Tags::Checked {
                conduct.bad_blocks += replica.open(first, &mut bytes, &missing, salvage)?;
            } else {
                replica.open_unchecked(first, &mut bytes, &missing, salvage)?;
            }

            conduct.delivered += missing.len() as u64;
            Source::note_arrival(furthest, job, located, first + missing.len() as u64);
            applied = applied.max(patches.min(depth).min(wire::limits::PATCHES));
            meter.advance(missing.len() * BLOCK)
        })?;

        conduct.patches = conduct.patches.max(applied);
        conduct.trouble = outcome.err();
        Ok(conduct.trouble.is_none().then_some(applied))
    }

    /// Only the first call tries.
    pub(super) fn connect(&mut self, fleet: &Fleet, job: Job) -> Result<()> {
        if self.conduct.answered || self.conduct.trouble.is_some() {
            return Ok(());
        }

        self.conduct.trouble = fleet.wait(fleet.remote(&self.located.node).connect()).err();
        self.conduct.answered = self.conduct.trouble.is_none();
        job.shutdown.check()
    }

    /// Reads all that is lacking once more, at this `depth`. Damage that was met before is not
    /// counted again.
    pub(super) fn reread(&mut self, climb: Climb, depth: u32) -> Result<Option<u32>> {
        let counted = self.conduct.bad_blocks;
        let all = 0..climb.salvage.geometry().blocks();

        let applied = self.download(climb, all, depth, Tags::Checked)?;
        self.conduct.bad_blocks = counted;
        Ok(applied)
    }

    /// A patch cannot destroy data: what lies beneath it is read too, first the original parts and
    /// then one layer after another.
    pub(super) fn dig_beneath_patches(&mut self, climb: Climb) -> Result<()> {
        if self.conduct.patches == 0 || self.reread(climb, 0)?.is_none() {
            return Ok(());
        }

        let mut depth = self.conduct.patches - 1;
        while depth > 0 {
            depth = self.reread(climb, depth)?.unwrap_or(0).saturating_sub(1);
        }
        Ok(())
    }

    /// Whatever a node did when it was asked for blocks, it is extracted from if it takes
    /// challenges: otherwise it could pass every audit and never give anything back.
    pub(super) fn takes_challenges(&mut self, fleet: &Fleet) -> bool {
        // A store has no prover but this process, which could read no more for a challenge.
        !self.keyless && !self.located.node.address.is_a_place() && self.answers_challenges(fleet)
    }

    fn answers_challenges(&mut self, fleet: &Fleet) -> bool {
        if !self.conduct.answered {
            return false;
        }
        if self.conduct.trouble.is_none() {
            return true;
        }

        let remote = fleet.remote(&self.located.node);
        let probed = fleet.wait(probe(&remote, &self.replica, self.located.target()));

        // One that has gone away since it refused the read may yet hold the data.
        let Err(error) = probed else { return true };
        if is_outage(&error) && !self.is_gone() {
            self.conduct.trouble = Some(error);
        }
        false
    }

    /// Reads the data again, to see whether a block with a valid tag differs from the right one,
    /// which the salvage has by now.
    pub(super) fn look_for_forgery(&mut self, climb: Climb) -> Result<()> {
        let Climb {
            transfers,
            job,
            salvage,
        } = climb;
        let Source {
            located,
            replica,
            conduct,
            ..
        } = self;
        let data = parcels(std::iter::once(0..salvage.geometry().data_blocks()));
        let mut is_forged = false;

        // A node that stops half way is judged by what it gave.
        let download = Download {
            fleet: &transfers.fleet,
            job,
            from: located,
            patches: ALL_PATCHES,
        };
        let outcome = download.run(data, |parcel| {
            let mut plain = vec![0; parcel.missing.len() * BLOCK];
            salvage.read(parcel.first, &mut plain)?;
            let sealed = replica.seal(parcel.first, &plain);

            let authentic = replica
                .authentic(parcel.first, &parcel.bytes)
                .unwrap_or_default();
            let pairs = parcel.bytes.chunks(BLOCK).zip(sealed.chunks(BLOCK));
            is_forged |= pairs
                .zip(authentic)
                .any(|((theirs, ours), valid)| valid && theirs != ours);
            Ok(())
        })?;

        conduct.forged = is_forged;
        conduct.cleared = !is_forged && outcome.is_ok();
        Ok(())
    }

    /// Records at once that the node has learned about the stripes, for it could stall whatever
    /// comes next until this process is stopped.
    pub(super) fn expose(&mut self, catalog: &Catalog, observer: &dyn Observer) {
        if std::mem::replace(&mut self.exposed, true) {
            return;
        }
        let located = &self.located;
        observer.warn(&format!(
            "{}: {EXPOSED}; `holdfast repair` makes one",
            located.title()
        ));

        catalog.write_if_able(|tx| {
            let Some((_, before)) = tx.locate(located.replica.id)? else {
                return Ok(());
            };
            tx.set_exposed(located.replica.id)?;
            tx.set_exposed(located.volume.id)?;
            if before.exposed || !self.is_to_blame(tx, &before)? {
                return Ok(());
            }

            let message = format!("{} is to be replaced: {EXPOSED}", located.title());
            tx.log(Entry::new(Level::Critical, EventKind::WrittenOff, message).about(located))
        });
    }

    /// True if the volume is whole.
    pub(super) fn extract(&mut self, climb: Climb) -> Result<bool> {
        let Climb {
            transfers,
            job,
            salvage,
        } = climb;
        let oracle = NodeOracle::new(&transfers.fleet, job, &self.located);
        let scratch = transfers.spools.create()?;
        let unverified = salvage.unverified();

        let outcome = self
            .replica
            .extract(&oracle, salvage, &scratch, Seed(wire::random()));
        self.conduct.failures = oracle.failures();
        if salvage.unverified() < unverified {
            job.note_progress(&self.located.node.name);
        }

        match oracle.blame(outcome)? {
            // What it did not answer may have been all that was lacking.
            Ok(false) if oracle.dodge().is_some() && !salvage.is_determined()? => {
                self.conduct.trouble = oracle.dodge();
            }
            Ok(is_whole) => self.conduct.extracted = Some(is_whole),
            Err(error) => self.conduct.trouble = Some(error),
        }
        Ok(self.conduct.extracted == Some(true))
    }

    /// Tells of the damage and the outage that were met, and records them. Nothing is told twice.
    pub(super) fn report(&mut self, catalog: &Catalog, observer: &dyn Observer) {
        let located = &self.located;
        if let Some(damage) = self
            .damage()
            .filter(|damage| self.told_damage.as_ref() != Some(damage))
        {
            observer.warn(&format!("{}: {damage}", located.title()));
            catalog.write_if_able(|tx| self.record(tx, &damage));
            self.told_damage = Some(damage);
        }

        let trouble = self
            .conduct
            .trouble
            .as_ref()
            .filter(|_| !self.is_gone() && !self.told_trouble);
        if let Some(error) = trouble {
            let volume = located.volume.title();
            let node = &located.node;
            observer.warn(&format!("asked for {volume}, node {:?} {error}", node.name));
            if error.is_away() && self.conduct.extracted.is_none() {
                catalog.write_if_able(|tx| tx.record_unreachable(node.id, error));
            }
            self.told_trouble = true;
        } else if self.told_trouble && self.conduct.trouble.is_none() {
            catalog.write_if_able(|tx| tx.record_reached(located.node.id, None));
        }
    }

    /// Whether its node should have had the data.
    fn is_to_blame(&self, tx: &mut Tx, evidence: &Evidence) -> Result<bool> {
        let is_catching_up = self.located.volume.keeping().is_catching_up(evidence);
        Ok(!is_catching_up && tx.is_expected(&self.located)?)
    }

    fn record(&self, tx: &mut Tx, damage: &str) -> Result<()> {
        let located = &self.located;
        let id = located.replica.id;
        let Some((_, before)) = tx.locate(id)? else {
            return Ok(());
        };
        if !self.is_to_blame(tx, &before)? {
            return Ok(());
        }

        if self.conduct.forged {
            // No challenge would find what has a valid tag, so no mending can.
            tx.update_evidence(id, |evidence| evidence.write_off(damage))?;
        } else {
            tx.update_evidence(id, |evidence| evidence.report_damage(damage))?;
        }

        let message = format!("{}: {damage}", located.title());
        tx.log(Entry::new(Level::Warning, EventKind::Damage, message).about(located))
    }
}
