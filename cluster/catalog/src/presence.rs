//! Tells the processes that are alive from those that have died.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use common::{Doing, Error, Result};
use proto::Id;
use snapshot::Time;

pub(crate) enum Presence {
    /// A worker holds a lock on a file of its own in this folder. The system releases that however
    /// the process ends, so no clock has a say.
    Locks(PathBuf),
    /// A worker renews a lease of this length, on the database's clock.
    Leases(Duration),
}

/// Shows that a process is alive for as long as it is kept.
pub struct Lock {
    _file: Option<File>,
}

impl Presence {
    pub(crate) fn lock(&self, name: &str) -> Result<Option<Lock>> {
        let Presence::Locks(folder) = self else {
            return Ok(Some(Lock { _file: None }));
        };
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        made.doing(|| format!("make {}", folder.display()))?;

        let path = folder.join(name);
        let file = File::create(&path).doing(|| format!("make {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock { _file: Some(file) })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                Err(Error::io(format!("lock {}", path.display()), &error))
            }
        }
    }

    pub(crate) fn release(&self, worker: Id) {
        if let Presence::Locks(folder) = self {
            let _ = fs::remove_file(folder.join(worker.to_string()));
        }
    }

    pub(crate) fn lease(&self) -> Option<Duration> {
        match self {
            Presence::Locks(_) => None,
            Presence::Leases(lease) => Some(*lease),
        }
    }

    /// The worker's lease, if it has one, `expires` at that time.
    pub(crate) fn is_alive(&self, worker: Id, expires: Time, now: Time) -> bool {
        let Presence::Locks(folder) = self else {
            return expires > now;
        };

        match File::open(folder.join(worker.to_string())) {
            Ok(file) => file.try_lock_shared().is_err(),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }
}
