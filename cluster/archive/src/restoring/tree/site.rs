//! What the steps of one restore share: the destination, and what has failed.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io;
use std::path::Path;

use common::{Doing, Error, Job, Result};

use super::disks::Disks;
use crate::index::{Entry, PieceKey};
use crate::own_files::OwnFiles;
use crate::restoring::attributes::set_attributes;
use crate::restoring::destination::refuse_special;
use crate::restoring::outcome::{Failure, Restored, Shortfall};
use crate::restoring::selection::Selected;
use crate::restoring::spot::{Spot, Spots};
use crate::staging::{IfExists, exists_already, parent};
use crate::xattrs::Holder;

pub(in crate::restoring) struct Setup<'a> {
    pub(in crate::restoring) job: Job<'a>,
    pub(in crate::restoring) key: &'a PieceKey,
    pub(in crate::restoring) own_files: &'a OwnFiles,
    pub(in crate::restoring) if_exists: IfExists,
    /// Where the selection's root goes.
    pub(in crate::restoring) out: &'a Path,
}

/// Entries are named by their places in the selection.
pub(super) struct Site<'a> {
    pub(super) job: Job<'a>,
    pub(super) key: &'a PieceKey,
    pub(super) if_exists: IfExists,
    pub(super) entries: &'a [Selected<'a>],
    pub(super) disks: Disks,
    own_files: &'a OwnFiles,
    out: &'a Path,
    spots: Spots,
    failures: BTreeMap<usize, Error>,
    shortfalls: Vec<Shortfall>,
}

impl<'a> Site<'a> {
    pub(super) fn new(setup: Setup<'a>, entries: &'a [Selected<'a>]) -> Result<Site<'a>> {
        let Setup {
            job,
            key,
            own_files,
            if_exists,
            out,
        } = setup;
        let spots = Spots::from(out).doing(|| format!("write in {}", parent(out).display()))?;

        Ok(Site {
            job,
            key,
            if_exists,
            entries,
            own_files,
            out,
            spots,
            disks: Disks::default(),
            failures: BTreeMap::new(),
            shortfalls: Vec::new(),
        })
    }

    pub(super) fn entry(&self, number: usize) -> &'a Entry {
        self.entries[number].entry
    }

    /// Words the failure of a call that was about this entry.
    pub(super) fn writing<T>(&self, number: usize, outcome: io::Result<T>) -> Result<T> {
        let path = || self.entries[number].below(self.out);
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(exists_already(&path()))
            }
            outcome => outcome.doing(|| format!("write {}", path().display())),
        }
    }

    pub(super) fn spot(&mut self, number: usize) -> Result<Spot> {
        let spot = self.spots.of(self.entries[number]);
        self.writing(number, spot)
    }

    /// Fails unless what is at the `spot` may give way to an entry.
    pub(super) fn may_replace(&self, spot: &Spot, existing: &Metadata) -> Result<()> {
        self.refuse_special(spot, existing)?;
        if self.if_exists == IfExists::Fail {
            return Err(exists_already(&spot.path));
        }

        let is_full = |mut names: std::fs::ReadDir| names.next().is_some();
        if existing.is_dir() && spot.reach().read_dir().is_ok_and(is_full) {
            let message = format!("{} is a folder that is not empty", spot.path.display());
            return Err(Error::refused(message).hint("move it away, and run this again"));
        }
        Ok(())
    }

    pub(super) fn refuse_special(&self, spot: &Spot, existing: &Metadata) -> Result<()> {
        refuse_special(&spot.path, existing, self.own_files)
    }

    pub(super) fn set_attributes(&mut self, number: usize, target: Holder) -> Result<()> {
        let lacks = self.writing(number, set_attributes(target, self.entry(number)))?;
        for lack in lacks {
            self.fall_short(number, lack);
        }
        Ok(())
    }

    pub(super) fn fall_short(&mut self, number: usize, lack: String) {
        self.shortfalls.push(Shortfall {
            path: self.entries[number].below(self.out),
            lack,
        });
    }

    /// True if the entry has succeeded. It fails only if the whole restore has to end.
    pub(super) fn settle(&mut self, number: usize, outcome: Result<()>) -> Result<bool> {
        let Err(cause) = outcome else { return Ok(true) };
        self.job.shutdown.check()?;

        self.failures.entry(number).or_insert(cause);
        Ok(false)
    }

    pub(super) fn failure_of(&self, number: usize) -> Option<&Error> {
        self.failures.get(&number)
    }

    /// Whether the same restore may get further later, so that what it has begun is worth keeping.
    pub(super) fn may_go_on(&self) -> bool {
        self.failures.values().any(|cause| cause.fault.may_pass())
    }

    /// Words the failure of a sync of the disks.
    pub(super) fn syncing(&self, outcome: io::Result<()>) -> Result<()> {
        outcome.doing(|| format!("write {}", self.out.display()))
    }

    /// It fails if the one entry that was asked for has.
    pub(super) fn conclude(mut self) -> Result<Restored> {
        if let Some(cause) = self.failures.remove(&0) {
            return Err(cause);
        }

        self.syncing(self.disks.sync())?;
        // A folder that can be written and not read cannot be synced.
        if let Ok(above) = File::open(parent(self.out)) {
            self.writing(0, above.sync_all())?;
        }

        let failure = |(number, cause): (usize, Error)| Failure {
            path: self.entries[number].below(self.out),
            cause,
        };
        Ok(Restored {
            failures: self.failures.into_iter().map(failure).collect(),
            shortfalls: self.shortfalls,
        })
    }
}
