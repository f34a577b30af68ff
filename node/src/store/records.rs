//! An owner's sealed records: small objects that say what it has stored and removed. The node
//! cannot read them. They lie apart from the replicas, so an owner that knows none never sees one.

use std::io::{self, ErrorKind};

use wire::{Denial, Id, PeerId, Reason, limits};

use super::Store;
use super::backend::blame_write;

impl Store {
    pub(crate) fn records(&self, owner: PeerId, after: Option<Id>) -> Result<Vec<Id>, Denial> {
        let records = self.backend.records(owner);
        self.page(
            records.map(|all| all.iter().map(|record| record.id).collect()),
            after,
        )
    }

    pub(crate) fn record(&self, owner: PeerId, record: Id) -> Result<Vec<u8>, Denial> {
        self.read_small(self.backend.open_record(owner, record))
    }

    /// A record is never replaced.
    pub(crate) fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> Result<(), Denial> {
        let blamed = |error: io::Error| blame_write(&*self.backend, &error);
        let _alone = self.appending.lock();

        let held = self.backend.records(owner).map_err(blamed)?;
        if held.iter().any(|held| held.id == record) {
            return Ok(());
        }

        // An empty file takes room too.
        let cost = |bytes: u64| bytes.max(1024);
        let used: u64 = held.iter().map(|held| cost(held.bytes)).sum();
        let wanted = cost(bytes.len() as u64);
        let room = match self.quota.reserve(wanted) {
            Err(denial)
                if denial.reason == Reason::Full && used + wanted <= limits::FREE_RECORDS =>
            {
                None
            }
            reserved => Some(reserved?),
        };

        self.backend
            .add_record(owner, record, bytes)
            .map_err(blamed)?;
        match room {
            Some(room) => room.keep(),
            None => self.quota.forget(),
        }
        Ok(())
    }

    pub(crate) fn remove_record(&self, owner: PeerId, record: Id) -> Result<(), Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }
        let removed = self.backend.remove_record(owner, record);
        self.quota.forget();

        match removed {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.blame(error)),
            _ => Ok(()),
        }
    }
}
