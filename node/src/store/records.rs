//! An owner's sealed records: small objects that say what it has stored and removed. The node
//! cannot read them. They lie apart from the replicas, so an owner that knows none never sees one.

use std::io::{self, ErrorKind};

use wire::{Denial, Id, PeerId, Reason, limits};

use super::backend::{StoredRecord, blame_write};
use super::quota::Reservation;
use super::{Store, unavailable};

/// What a record counts for. An empty file takes room too.
fn cost(bytes: u64) -> u64 {
    bytes.max(1024)
}

impl Store {
    pub(crate) fn records(&self, owner: PeerId, after: Option<Id>) -> Result<Vec<Id>, Denial> {
        let records = self.backend.records(owner).map_err(unavailable)?;
        let ids = records.iter().map(|record| record.id).collect();
        self.page(ids, after)
    }

    pub(crate) fn record(&self, owner: PeerId, record: Id) -> Result<Vec<u8>, Denial> {
        self.read_small(self.backend.open_record(owner, record))
    }

    /// A record is never replaced.
    pub(crate) fn add_record(&self, owner: PeerId, record: Id, bytes: &[u8]) -> Result<(), Denial> {
        let blamed = |error: io::Error| blame_write(&*self.backend, &error);
        let _guard = self.appending.lock();

        let held = self.backend.records(owner).map_err(blamed)?;
        if held.iter().any(|held| held.id == record) {
            return Ok(());
        }

        let reservation = self.reserve_record(&held, bytes.len() as u64)?;
        self.backend
            .add_record(owner, record, bytes)
            .map_err(blamed)?;

        self.meter.count_written(bytes.len());

        match reservation {
            Some(reservation) => reservation.keep(),
            None => self.quota.invalidate(),
        }
        Ok(())
    }

    /// `None` if the node is full, but the record is among those that an owner may have even so.
    fn reserve_record(
        &self,
        held: &[StoredRecord],
        bytes: u64,
    ) -> Result<Option<Reservation>, Denial> {
        let used: u64 = held.iter().map(|record| cost(record.bytes)).sum();
        let wanted = cost(bytes);
        let is_exempt = used + wanted <= limits::FREE_RECORDS;

        match self.quota.reserve(wanted) {
            Ok(reservation) => Ok(Some(reservation)),
            Err(denial) if denial.reason == Reason::Full && is_exempt => Ok(None),
            Err(denial) => Err(denial),
        }
    }

    pub(crate) fn remove_record(&self, owner: PeerId, record: Id) -> Result<(), Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }

        let removed = self.backend.remove_record(owner, record);
        self.quota.invalidate();

        match removed {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.blame(error)),
            _ => Ok(()),
        }
    }
}
