//! The tables, and the steps by which an older catalog gets them.

use common::{Error, Result};
use proto::PeerId;

use crate::sql::{Tx, with};

/// One entry for each version of the schema. An entry never changes once it is released.
const MIGRATIONS: &[&[&str]] = &[
    VERSION_1, VERSION_2, VERSION_3, VERSION_4, VERSION_5, VERSION_6,
];

const VERSION_1: &[&str] = &[
    "CREATE TABLE nodes (id TEXT PRIMARY KEY, name TEXT NOT NULL UNIQUE, record TEXT NOT NULL)",
    "CREATE TABLE versions (id TEXT PRIMARY KEY, archive TEXT NOT NULL, head TEXT NOT NULL, \
     record TEXT NOT NULL)",
    "CREATE INDEX versions_by_archive ON versions (archive)",
    "CREATE INDEX versions_by_head ON versions (head)",
    "CREATE TABLE volumes (id TEXT PRIMARY KEY, archive TEXT NOT NULL, lost BIGINT NOT NULL, \
     record TEXT NOT NULL)",
    "CREATE INDEX volumes_by_archive ON volumes (archive)",
    "CREATE TABLE replicas (id TEXT PRIMARY KEY, volume TEXT NOT NULL, node TEXT NOT NULL, record \
     TEXT NOT NULL,
        evidence TEXT NOT NULL)",
    "CREATE INDEX replicas_by_volume ON replicas (volume)",
    "CREATE INDEX replicas_by_node ON replicas (node)",
    "CREATE TABLE manifests (replica TEXT PRIMARY KEY, sealed BYTEA NOT NULL)",
    "CREATE TABLE answers (replica TEXT PRIMARY KEY, prints BYTEA NOT NULL)",
    // Volumes of a put that has not finished, and the nodes that it has begun to send them to.
    "CREATE TABLE unfinished (volume TEXT NOT NULL, node TEXT NOT NULL, worker TEXT NOT NULL, \
     PRIMARY KEY (volume, node))",
    // Replicas, volumes and versions that were dropped.
    "CREATE TABLE deleted (id TEXT PRIMARY KEY)",
    "CREATE TABLE workers (id TEXT PRIMARY KEY, auditor BIGINT NOT NULL, name TEXT NOT NULL, seen \
     BIGINT NOT NULL,
        expires BIGINT NOT NULL)",
    "CREATE TABLE claims (subject TEXT PRIMARY KEY, worker TEXT NOT NULL)",
    "CREATE TABLE orders (id BIGINT PRIMARY KEY, record TEXT NOT NULL)",
    "CREATE TABLE events (id BIGINT PRIMARY KEY, time BIGINT NOT NULL, record TEXT NOT NULL)",
    "CREATE TABLE incidents (id TEXT PRIMARY KEY, volume TEXT NOT NULL, started BIGINT NOT NULL, \
     worker TEXT NOT NULL,
        record TEXT NOT NULL)",
    "CREATE INDEX incidents_by_time ON incidents (started)",
    "CREATE INDEX incidents_by_worker ON incidents (worker)",
    "CREATE TABLE rounds (node TEXT NOT NULL, time BIGINT NOT NULL, replica TEXT NOT NULL, span \
     BIGINT NOT NULL,
        record TEXT NOT NULL)",
    "CREATE INDEX rounds_by_node ON rounds (node, time)",
    "CREATE INDEX rounds_by_span ON rounds (span, time)",
    "CREATE TABLE notes (key TEXT PRIMARY KEY, record TEXT NOT NULL)",
];

const VERSION_2: &[&str] = &[
    // A row of `deleted` is now a mark, and what it names stays until its node no longer has it.
    "ALTER TABLE deleted ADD COLUMN authority BIGINT NOT NULL DEFAULT 2",
    "ALTER TABLE deleted ADD COLUMN serial BIGINT NOT NULL DEFAULT 1",
    "INSERT INTO counters VALUES ('marks', 1)",
    // The id by which versions name the volume.
    "ALTER TABLE volumes ADD COLUMN origin TEXT NOT NULL DEFAULT ''",
    "UPDATE volumes SET origin = id",
    "CREATE INDEX volumes_by_origin ON volumes (origin)",
    "CREATE TABLE exposed (id TEXT PRIMARY KEY)",
    "CREATE TABLE proven (id TEXT PRIMARY KEY)",
    "CREATE TABLE notices (id TEXT PRIMARY KEY, archive TEXT NOT NULL, record TEXT NOT NULL)",
    // The records that have been read from nodes or written to them.
    "CREATE TABLE records (id TEXT PRIMARY KEY, facts BYTEA NOT NULL)",
];

const VERSION_3: &[&str] = &[
    // What a node may have kept of an upload that is not finished.
    "CREATE TABLE partials (replica TEXT PRIMARY KEY, volume TEXT NOT NULL, worker TEXT NOT NULL, \
     record TEXT NOT NULL, secret BYTEA NOT NULL)",
    "CREATE INDEX partials_by_volume ON partials (volume)",
    // The unfinished volumes that a later put may take over.
    "CREATE TABLE resumable (volume TEXT PRIMARY KEY, archive TEXT NOT NULL, worker TEXT NOT NULL, \
     keep BIGINT NOT NULL, expires BIGINT NOT NULL, record TEXT NOT NULL, files BYTEA NOT NULL)",
];

const VERSION_4: &[&str] = &[
    // By the origins of merged volumes.
    "CREATE TABLE maps (volume TEXT PRIMARY KEY, archive TEXT NOT NULL, own BIGINT NOT NULL, map \
     BYTEA NOT NULL)",
    "CREATE TABLE resolutions (version TEXT NOT NULL, volume TEXT NOT NULL, archive TEXT NOT NULL, \
     resolves BIGINT NOT NULL, PRIMARY KEY (version, volume))",
    "CREATE TABLE footprints (version TEXT PRIMARY KEY, archive TEXT NOT NULL, footprint BYTEA NOT \
     NULL)",
    "CREATE TABLE usages (archive TEXT PRIMARY KEY, record TEXT NOT NULL)",
    "ALTER TABLE resumable ADD COLUMN merging BIGINT NOT NULL DEFAULT 0",
];

const VERSION_5: &[&str] = &[
    // Versions whose volumes are not freed before this time, even once they are retired.
    "CREATE TABLE holds (version TEXT PRIMARY KEY, archive TEXT NOT NULL, until BIGINT NOT NULL)",
];

const VERSION_6: &[&str] = &["CREATE TABLE drills (time BIGINT NOT NULL, record TEXT NOT NULL)"];

pub(crate) const FIRST_TABLE: &str =
    "CREATE TABLE IF NOT EXISTS counters (key TEXT PRIMARY KEY, value BIGINT NOT NULL)";

impl Tx<'_> {
    /// Whether the schema is the newest.
    pub(crate) fn is_current(&mut self) -> Result<bool> {
        let version = self.counter("schema")?;
        if version > MIGRATIONS.len() as i64 {
            let message =
                format!("the catalog has version {version}, which is newer than this program");
            return Err(Error::refused(message).hint("upgrade holdfast"));
        }
        Ok(version == MIGRATIONS.len() as i64)
    }

    /// With another key every answer would look wrong, and every replica be condemned.
    pub(crate) fn belongs_to(&mut self, owner: PeerId) -> Result<()> {
        match self.note::<PeerId>("owner")? {
            Some(other) if other != owner => Err(Error::refused(format!(
                "the catalog belongs to another owner, {other}"
            ))
            .hint("if the key in this home is the right one, move `catalog.db*` aside and run `holdfast recover`; otherwise copy that owner's key here, or use another catalog")),
            _ => Ok(()),
        }
    }

    /// Copies every table but those about running processes into a catalog with nothing in it.
    pub(crate) fn copy_to(&mut self, other: &mut Tx) -> Result<u64> {
        let contents = "SELECT 1 FROM nodes UNION SELECT 1 FROM volumes
            UNION SELECT 1 FROM deleted UNION SELECT 1 FROM workers";
        if other.any(contents, &[])? {
            return Err(Error::refused("that database holds a catalog already")
                .hint("use it as it is, or name an empty one"));
        }

        let statements = MIGRATIONS.concat().into_iter();
        let tables = statements
            .filter_map(|statement| statement.strip_prefix("CREATE TABLE ")?.split(' ').next());

        let mut rows = 0;
        for table in tables.chain(["counters"]) {
            if !["workers", "claims"].contains(&table) {
                rows += self.copy_table(table, other)?;
            }
        }
        Ok(rows)
    }

    fn copy_table(&mut self, table: &str, other: &mut Tx) -> Result<u64> {
        other.run(&format!("DELETE FROM {table}"), &[])?;

        // A few rows at a time, since some hold megabytes.
        let query =
            format!("SELECT rowid, * FROM {table} WHERE rowid > ?1 ORDER BY rowid LIMIT 16");
        let mut last = 0;
        let mut count = 0;
        loop {
            let rows = self.connection.run(&query, with![last])?;
            let Some(final_row) = rows.last() else {
                return Ok(count);
            };

            let places = Vec::from_iter((1..final_row.0.len()).map(|place| format!("?{place}")));
            let insert = format!("INSERT INTO {table} VALUES ({})", places.join(", "));
            for row in &rows {
                other.run(&insert, &row.0[1..])?;
            }

            last = final_row.int(0)?;
            count += rows.len() as u64;
        }
    }

    pub(crate) fn migrate(&mut self, owner: PeerId) -> Result<()> {
        self.run(FIRST_TABLE, &[])?;
        if self.is_current()? {
            return Ok(());
        }

        let done = self.counter("schema")?.max(0) as usize;
        for statement in MIGRATIONS[done..].concat() {
            self.run(statement, &[])?;
        }
        self.set_counter("schema", MIGRATIONS.len() as i64)?;

        if done == 0 {
            self.set_note("owner", &owner)?;
        }
        Ok(())
    }

    pub(crate) fn counter(&mut self, key: &str) -> Result<i64> {
        let query = "SELECT value FROM counters WHERE key = ?1";
        let value = self.first(query, with![key], |row| row.int(0))?;
        Ok(value.unwrap_or(0))
    }

    pub(crate) fn set_counter(&mut self, key: &str, value: i64) -> Result<()> {
        self.run(
            "INSERT INTO counters VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
            with![key, value],
        )
    }

    /// Adds one to a counter, and gives its new value.
    pub(crate) fn bump(&mut self, key: &str) -> Result<i64> {
        let value = self.counter(key)? + 1;
        self.set_counter(key, value)?;
        Ok(value)
    }

    /// The same without reading it.
    pub(crate) fn increment(&mut self, key: &str) -> Result<()> {
        let upsert = "INSERT INTO counters VALUES (?1, 1) ON CONFLICT (key) DO UPDATE SET value = counters.value + 1";
        self.run_keeping_memo(upsert, with![key])
    }

    /// Tells running auditors that they should look at the fleet again.
    pub fn touch(&mut self) -> Result<()> {
        self.increment("generation")
    }

    pub fn generation(&mut self) -> Result<i64> {
        self.counter("generation")
    }
}
