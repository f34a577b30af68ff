//! The catalog in one file.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use common::{CatalogFault, Doing, Error, Result};
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{ErrorCode, OpenFlags, ToSql};

use crate::sql::{Access, Connection, Row, Value, damaged};

/// How long to wait for another process's write.
const BUSY: Duration = Duration::from_secs(60);

pub(crate) struct Sqlite {
    connection: rusqlite::Connection,
    path: PathBuf,
}

fn explain(path: &Path, error: rusqlite::Error) -> Error {
    let shown = path.display();
    let message = format!("cannot use the catalog at {shown}: {error}");

    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            damaged(format!("{shown}: {error}"))
        }
        Some(ErrorCode::DatabaseBusy) => Error::new(CatalogFault::Unavailable, message)
            .hint("another holdfast process has held it for a minute; see whether it hangs"),
        _ if is_full(path) => {
            let message = format!("the disk under the catalog at {shown} is full");
            Error::new(CatalogFault::Unusable, message)
                .hint("free some space there; nothing is lost, and `holdfast get` works meanwhile")
        }
        _ => Error::new(CatalogFault::Unusable, message).hint("check its permissions and its disk"),
    }
}

fn is_full(path: &Path) -> bool {
    rustix::fs::statvfs(path)
        .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) < 1 << 20)
}

/// Names the file system of `path`, if other machines may share it.
pub fn network_file_system(path: &Path) -> Option<&'static str> {
    match rustix::fs::statfs(path).ok()?.f_type as u32 {
        0x6969 => Some("NFS"),
        0x517b | 0xff53_4d42 | 0xfe53_4d42 => Some("SMB"),
        0x00c3_6400 => Some("CephFS"),
        0x0102_1997 => Some("9P"),
        _ => None,
    }
}

impl Sqlite {
    /// Makes the file, so that only its owner can read it.
    pub(crate) fn create(path: &Path) -> Result<()> {
        // Closing a second handle on an open database would drop SQLite's locks.
        if path.exists() {
            return Ok(());
        }

        let made = OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path);
        made.doing(|| format!("make {}", path.display()))?;

        if let Some(name) = network_file_system(path) {
            tracing::warn!(
                "the catalog is on {name}, where it is slower and as safe as the locks there; a local home is better"
            );
        }
        Ok(())
    }

    pub(crate) fn open(path: &Path) -> Result<Sqlite> {
        let attempt = |pragmas: &str| {
            let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            let connection = rusqlite::Connection::open_with_flags(path, flags)?;
            connection.busy_timeout(BUSY)?;
            connection.set_prepared_statement_cache_capacity(96);
            connection.execute_batch(pragmas)?;
            connection.query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(()))?;
            Ok(connection)
        };

        // A spent challenge must stay spent after a power cut, hence FULL.
        const DURABLE: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA \
                               journal_size_limit = 16777216;";
        // A write-ahead log needs memory that all its users share.
        const WITHOUT_A_LOG: &str = "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA;";
        let pragmas = if network_file_system(path).is_some() {
            WITHOUT_A_LOG
        } else {
            DURABLE
        };

        let connection = match attempt(pragmas) {
            // With no room for the shared index, one process can still read, by keeping its own.
            Err(_) if is_full(path) => {
                attempt(&format!("PRAGMA locking_mode = EXCLUSIVE; {pragmas}"))
            }
            outcome => outcome,
        };

        Ok(Sqlite {
            connection: connection.map_err(|error| explain(path, error))?,
            path: path.to_owned(),
        })
    }

    fn rows(&self, statement: &str, parameters: &[Value]) -> rusqlite::Result<Vec<Row>> {
        let mut statement = self.connection.prepare_cached(statement)?;
        let columns = statement.column_count();

        let value = |value: ValueRef| match value {
            ValueRef::Integer(number) => Value::Int(number),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
            ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
            ValueRef::Null | ValueRef::Real(_) => Value::Null,
        };
        let read = |row: &rusqlite::Row| {
            (0..columns)
                .map(|column| row.get_ref(column).map(value))
                .collect::<rusqlite::Result<_>>()
                .map(Row)
        };

        statement
            .query_map(rusqlite::params_from_iter(parameters), read)?
            .collect()
    }
}

impl ToSql for Value {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match self {
            Value::Int(number) => ValueRef::Integer(*number),
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
            Value::Blob(bytes) => ValueRef::Blob(bytes),
            Value::Null => ValueRef::Null,
        }))
    }
}

impl Connection for Sqlite {
    fn run(&mut self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        self.rows(statement, parameters)
            .map_err(|error| explain(&self.path, error))
    }

    fn begin(&mut self, access: Access) -> Result<Option<snapshot::Time>> {
        let statement = match access {
            Access::Read => "BEGIN",
            Access::Write => "BEGIN IMMEDIATE",
        };
        self.run(statement, &[])?;
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    /// Before 3.51.3, a write that meets a reset of the log could corrupt the database.
    #[test]
    fn the_bundled_sqlite_has_no_log_reset_bug() {
        assert!(
            rusqlite::version_number() >= 3_051_003,
            "{}",
            rusqlite::version()
        );
    }
}
