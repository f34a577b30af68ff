//! Keeps a version restorable for a time, after `adopt --sync` has pruned files of it.

use std::collections::HashSet;

use common::{Result, Version};
use proto::Id;
use snapshot::Time;

use crate::sql::{Tx, Value, with};

impl Tx<'_> {
    /// A hold is never shortened.
    pub fn hold(&mut self, version: &Version, until: Time) -> Result<()> {
        let upsert = "INSERT INTO holds VALUES (?1, ?2, ?3)
            ON CONFLICT (version) DO UPDATE SET until = ?3 WHERE holds.until < ?3";
        self.run(upsert, with![version.id, &version.archive, until.0])
    }

    pub fn release_hold(&mut self, version: Id) -> Result<()> {
        self.run("DELETE FROM holds WHERE version = ?1", with![version])
    }

    /// Until when it is held, unless that has passed.
    pub fn held_until(&mut self, version: Id) -> Result<Option<Time>> {
        let until = self.first(
            "SELECT until FROM holds WHERE version = ?1",
            with![version],
            |row| row.int(0),
        )?;
        Ok(until.map(Time).filter(|&until| until > self.clock()))
    }

    pub(crate) fn held_where(&mut self, condition: &str, values: &[Value]) -> Result<HashSet<Id>> {
        let query = format!(
            "SELECT version FROM holds WHERE until > {} AND {condition}",
            self.clock().0
        );
        Ok(self
            .all(&query, values, |row| row.id(0))?
            .into_iter()
            .collect())
    }
}
