//! The catalog in PostgreSQL. Nothing here shows the URL, which may hold a password.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use common::{CatalogFault, Error, Result};
use rustls::crypto::CryptoProvider;
use snapshot::Time;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio_postgres::config::Host;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, SimpleQueryMessage, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::sql::{Access, Connection, Row, Value, damaged};
use crate::tls;

pub(crate) const HAS_CATALOG: &str = "SELECT 1 WHERE to_regclass('counters') IS NOT NULL";
/// The advisory lock that writers take turns on: "holdfast" in ASCII.
const WRITER: i64 = 0x686f_6c64_6661_7374;
const CONNECTING: Duration = Duration::from_secs(10);
/// For one statement, which may be waiting for another process's write.
const DEADLINE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Server {
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    lease: Duration,
    runtime: Handle,
}

pub(crate) struct Postgres {
    server: Server,
    client: Client,
    driver: AbortHandle,
    statements: HashMap<String, Statement>,
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = match self.config.get_hosts().first() {
            Some(Host::Tcp(name)) => name.clone(),
            Some(Host::Unix(folder)) => folder.display().to_string(),
            None => "no host".into(),
        };
        let database = self
            .config
            .get_dbname()
            .or(self.config.get_user())
            .unwrap_or_default();
        write!(f, "the database {database:?} at {host}")
    }
}

impl Server {
    pub(crate) fn new(
        url: &str,
        lease: Duration,
        crypto: Arc<CryptoProvider>,
        runtime: Handle,
    ) -> Result<Server> {
        let (url, tls) = tls::from_url(url.trim(), crypto)?;

        let invalid = || {
            Error::usage("the catalog's URL cannot be read").hint(
                "write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, with % escapes in the \
                 password",
            )
        };
        let known = ["postgres://", "postgresql://"]
            .iter()
            .any(|scheme| url.starts_with(scheme));
        let mut config: tokio_postgres::Config =
            url.parse().ok().filter(|_| known).ok_or_else(invalid)?;

        if let Some(password) = std::env::var("PGPASSWORD")
            .ok()
            .filter(|_| config.get_password().is_none())
        {
            config.password(password);
        }
        config.application_name("holdfast");
        Ok(Server {
            config,
            tls,
            lease,
            runtime,
        })
    }

    fn wait<T>(
        &self,
        deadline: Duration,
        work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let outcome = self
            .runtime
            .block_on(async { tokio::time::timeout(deadline, work).await });
        match outcome {
            Ok(outcome) => outcome.map_err(|error| self.explain(&error)),
            Err(_) => Err(self.failure(CatalogFault::Unavailable, "it does not answer")),
        }
    }

    fn explain(&self, error: &tokio_postgres::Error) -> Error {
        if let Some(refusal) = error.as_db_error() {
            return self.failure(CatalogFault::Unusable, refusal.message());
        }

        let why = match std::error::Error::source(error) {
            Some(cause) => format!("{error}: {cause}"),
            None => error.to_string(),
        };
        self.failure(CatalogFault::Unavailable, &why)
    }

    fn failure(&self, fault: CatalogFault, why: &str) -> Error {
        Error::new(fault, format!("cannot use {self}: {why}"))
            .hint("check that PostgreSQL runs there, and the catalog's URL")
    }

    pub(crate) fn connect(&self) -> Result<Postgres> {
        let (client, connection) = self.wait(CONNECTING, self.config.connect(self.tls.clone()))?;
        Ok(Postgres {
            server: self.clone(),
            client,
            driver: self.runtime.spawn(connection).abort_handle(),
            statements: HashMap::new(),
        })
    }

    /// The server ends the session of a writer that is frozen, or it would hold up all others.
    /// A spent challenge must stay spent, whatever the server's default for commits.
    fn opening_for_a_writer(&self) -> String {
        let timeout = (self.lease.as_millis() / 3).clamp(1, i32::MAX as u128);
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
            SET LOCAL idle_in_transaction_session_timeout = {timeout};
            SELECT set_config('synchronous_commit', 'on', true)
                WHERE current_setting('synchronous_commit') = 'off';
            SELECT pg_advisory_xact_lock({WRITER})"
        )
    }
}

impl Drop for Postgres {
    /// A connection that hangs must not keep a transaction open.
    fn drop(&mut self) {
        self.driver.abort();
    }
}

fn typed(value: &Value) -> (&(dyn ToSql + Sync), Type) {
    match value {
        Value::Int(number) => (number, Type::INT8),
        Value::Text(text) => (text, Type::TEXT),
        Value::Blob(bytes) => (bytes, Type::BYTEA),
        Value::Null => (&None::<&str>, Type::TEXT),
    }
}

fn value(row: &tokio_postgres::Row, column: usize) -> Value {
    let read = match *row.columns()[column].type_() {
        Type::INT8 => row.try_get(column).map(Value::Int),
        Type::BYTEA => row.try_get(column).map(Value::Blob),
        _ => row.try_get(column).map(Value::Text),
    };
    read.unwrap_or(Value::Null)
}

impl Connection for Postgres {
    fn run(&mut self, text: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        let (values, types): (Vec<_>, Vec<_>) = parameters.iter().map(typed).unzip();
        let Postgres {
            server,
            client,
            statements,
            ..
        } = self;

        let rows = server.wait(DEADLINE, async {
            if !statements.contains_key(text) {
                let prepared = client
                    .prepare_typed(&text.replace('?', "$"), &types)
                    .await?;
                statements.insert(text.to_owned(), prepared);
            }
            client.query(&statements[text], &values).await
        })?;

        let read = |row: &tokio_postgres::Row| {
            Row((0..row.len()).map(|column| value(row, column)).collect())
        };
        Ok(rows.iter().map(read).collect())
    }

    fn begin(&mut self, access: Access) -> Result<Option<Time>> {
        let opening = match access {
            Access::Write => self.server.opening_for_a_writer(),
            Access::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into(),
        };
        let script =
            format!("{opening}; SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint");
        let replies = self
            .server
            .wait(DEADLINE, self.client.simple_query(&script))?;

        let clock = replies.iter().rev().find_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
            _ => None,
        });
        let now = clock.ok_or_else(|| damaged("its server does not tell the time"))?;
        Ok(Some(Time(now)))
    }
}
