//! The tables, and the steps by which an older catalog gets them.

use super::sql::{Tx, with};
use crate::error::{Error, Result};

/// One entry for each version of the schema. An entry never changes once it is released.
const MIGRATIONS: &[&[&str]] = &[&[
    "CREATE TABLE nodes (id TEXT PRIMARY KEY, name TEXT NOT NULL UNIQUE, record TEXT NOT NULL)",
    "CREATE TABLE versions (id TEXT PRIMARY KEY, archive TEXT NOT NULL, head TEXT NOT NULL, record TEXT NOT NULL)",
    "CREATE INDEX versions_by_archive ON versions (archive)",
    "CREATE INDEX versions_by_head ON versions (head)",
    "CREATE TABLE volumes (id TEXT PRIMARY KEY, archive TEXT NOT NULL, lost BIGINT NOT NULL, record TEXT NOT NULL)",
    "CREATE INDEX volumes_by_archive ON volumes (archive)",
    "CREATE TABLE replicas (id TEXT PRIMARY KEY, volume TEXT NOT NULL, node TEXT NOT NULL, record TEXT NOT NULL,
        evidence TEXT NOT NULL)",
    "CREATE INDEX replicas_by_volume ON replicas (volume)",
    "CREATE INDEX replicas_by_node ON replicas (node)",
    "CREATE TABLE manifests (replica TEXT PRIMARY KEY, sealed BYTEA NOT NULL)",
    "CREATE TABLE answers (replica TEXT PRIMARY KEY, prints BYTEA NOT NULL)",
    // Volumes of a put that has not finished, and the nodes that it has begun to send them to.
    "CREATE TABLE unfinished (volume TEXT NOT NULL, node TEXT NOT NULL, worker TEXT NOT NULL, PRIMARY KEY (volume, node))",
    // Replicas, volumes and versions that this catalog deleted. Only these are ever swept.
    "CREATE TABLE deleted (id TEXT PRIMARY KEY)",
    "CREATE TABLE workers (id TEXT PRIMARY KEY, auditor BIGINT NOT NULL, name TEXT NOT NULL, seen BIGINT NOT NULL,
        expires BIGINT NOT NULL)",
    "CREATE TABLE claims (subject TEXT PRIMARY KEY, worker TEXT NOT NULL)",
    "CREATE TABLE orders (id BIGINT PRIMARY KEY, record TEXT NOT NULL)",
    "CREATE TABLE events (id BIGINT PRIMARY KEY, time BIGINT NOT NULL, record TEXT NOT NULL)",
    "CREATE TABLE incidents (id TEXT PRIMARY KEY, volume TEXT NOT NULL, started BIGINT NOT NULL, worker TEXT NOT NULL,
        record TEXT NOT NULL)",
    "CREATE INDEX incidents_by_time ON incidents (started)",
    "CREATE INDEX incidents_by_worker ON incidents (worker)",
    "CREATE TABLE rounds (node TEXT NOT NULL, time BIGINT NOT NULL, replica TEXT NOT NULL, span BIGINT NOT NULL,
        record TEXT NOT NULL)",
    "CREATE INDEX rounds_by_node ON rounds (node, time)",
    "CREATE INDEX rounds_by_span ON rounds (span, time)",
    "CREATE TABLE notes (key TEXT PRIMARY KEY, record TEXT NOT NULL)",
]];

pub(super) const FIRST_TABLE: &str =
    "CREATE TABLE IF NOT EXISTS counters (key TEXT PRIMARY KEY, value BIGINT NOT NULL)";

impl Tx<'_> {
    /// Whether the schema is the newest.
    pub(super) fn is_current(&mut self) -> Result<bool> {
        let version = self.counter("schema")?;
        if version > MIGRATIONS.len() as i64 {
            let message =
                format!("the catalog has version {version}, which is newer than this program");
            return Err(Error::failed(message).hint("upgrade holdfast"));
        }
        Ok(version == MIGRATIONS.len() as i64)
    }

    pub(super) fn migrate(&mut self) -> Result<()> {
        self.run(FIRST_TABLE, &[])?;
        if !self.is_current()? {
            let done = self.counter("schema")?.max(0) as usize;
            MIGRATIONS[done..]
                .concat()
                .into_iter()
                .try_for_each(|statement| self.run(statement, &[]))?;
            self.set_counter("schema", MIGRATIONS.len() as i64)?;
        }
        Ok(())
    }

    pub(crate) fn counter(&mut self, key: &str) -> Result<i64> {
        Ok(self
            .first("SELECT value FROM counters WHERE key = ?1", with![key], |row| row.int(0))?
            .unwrap_or(0))
    }

    pub(crate) fn set_counter(&mut self, key: &str, value: i64) -> Result<()> {
        self.run(
            "INSERT INTO counters VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
            with![key, value],
        )
    }

    /// Adds one to a counter, and gives its new value.
    pub(super) fn bump(&mut self, key: &str) -> Result<i64> {
        let value = self.counter(key)? + 1;
        self.set_counter(key, value).map(|()| value)
    }

    /// Tells running auditors that they should look at the fleet again.
    pub(crate) fn touch(&mut self) -> Result<()> {
        self.bump("generation").map(drop)
    }

    pub(crate) fn generation(&mut self) -> Result<i64> {
        self.counter("generation")
    }
}
