//! One connection. Its statements have no names and its settings last for one transaction, as a pooler
//! needs. One whose rows are not wanted is sent without waiting, which spares a distant server's round trip.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use common::{Error, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use snapshot::Time;
use tokio::time::timeout;
use tokio_postgres::SimpleQueryMessage;
use tokio_postgres::types::{ToSql, Type};

use super::server::{Server, Session};
use crate::sql::{Access, Connection, Row, Value, damaged};

/// The advisory lock that writers take turns on: "holdfast" in ASCII.
const WRITER: i64 = 0x686f_6c64_6661_7374;

/// For one statement, which may be waiting for another process's write.
const DEADLINE: Duration = Duration::from_secs(60);

const MOST_UNCONFIRMED: usize = 1024;

const CLOCK: &str = "SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint";

type Outcome<T> = std::result::Result<T, tokio_postgres::Error>;

/// The reply to something that has been sent.
type Reply<T> = BoxFuture<'static, Outcome<T>>;

pub(crate) struct Postgres {
    server: Arc<Server>,
    session: Session,
    unconfirmed: Vec<Reply<Vec<Row>>>,
    /// Once a statement that nobody waited for has failed, nothing more may be committed.
    failure: Option<Error>,
    has_served: bool,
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

fn values(row: &tokio_postgres::Row) -> Row {
    Row((0..row.len()).map(|column| value(row, column)).collect())
}

/// The client sends a request when it is first polled, so requests leave in the order of these calls.
fn send<T: Send + 'static>(request: impl Future<Output = Outcome<T>> + Send + 'static) -> Reply<T> {
    let mut request = request.boxed();
    match (&mut request).now_or_never() {
        Some(outcome) => std::future::ready(outcome).boxed(),
        None => request,
    }
}

impl Postgres {
    pub(crate) fn connect(server: &Arc<Server>) -> Result<Postgres> {
        Ok(Postgres {
            session: server.log_in()?,
            server: server.clone(),
            unconfirmed: Vec::new(),
            failure: None,
            has_served: false,
        })
    }

    fn send_statement(&self, text: &str, parameters: &[Value]) -> Result<Reply<Vec<Row>>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }

        let client = self.session.client.clone();
        let text = text.replace('?', "$");
        let parameters = parameters.to_vec();
        Ok(send(async move {
            let parameters = Vec::from_iter(parameters.iter().map(typed));
            let rows = client.query_typed(&text, &parameters).await?;
            Ok(rows.iter().map(values).collect())
        }))
    }

    fn send_script(&self, script: String) -> Reply<Vec<SimpleQueryMessage>> {
        let client = self.session.client.clone();
        send(async move { client.simple_query(&script).await })
    }

    /// A server that is silent is waited for only while it still lets others in.
    fn wait<T>(&mut self, reply: impl Future<Output = Outcome<T>>) -> Result<T> {
        let server = &self.server;
        let host = self.session.host;
        let began = Instant::now();

        let watchdog = async {
            while began.elapsed() < DEADLINE {
                tokio::time::sleep(server.silence()).await;
                if server
                    .log_in_to(host)
                    .await
                    .is_err_and(|error| error.fault.may_pass())
                {
                    break;
                }
            }
        };
        let outcome = server.runtime.block_on(async {
            tokio::select! {
                biased;
                outcome = pin!(reply) => Some(outcome),
                () = watchdog => None,
            }
        });

        match outcome {
            Some(outcome) => outcome.map_err(|error| server.explain(&error)),
            None => Err(self.failure.insert(server.give_up_on(host)).clone()),
        }
    }

    /// The server ends the session of a writer that is frozen, or it would hold up all others.
    /// A spent challenge must stay spent, whatever the server's default for commits.
    fn opening_for_a_writer(&self) -> String {
        let timeout = (self.server.lease.as_millis() / 3).clamp(1, i32::MAX as u128);
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
            SET LOCAL idle_in_transaction_session_timeout = {timeout};
            SELECT set_config('synchronous_commit', 'on', true)
                WHERE current_setting('synchronous_commit') = 'off'"
        )
    }

    /// One that has lain idle may have died unseen. Nothing can hold up an `opening`, so it must answer at once.
    fn await_opening(&mut self, opening: Reply<Vec<SimpleQueryMessage>>) -> Result<()> {
        let earlier = std::mem::take(&mut self.unconfirmed);
        let all = async {
            for reply in earlier {
                reply.await?;
            }
            opening.await.map(drop)
        };
        if !std::mem::replace(&mut self.has_served, true) {
            return self.wait(all);
        }

        let server = &self.server;
        match server
            .runtime
            .block_on(async { timeout(server.silence(), all).await })
        {
            Ok(outcome) => outcome.map_err(|error| server.explain(&error)),
            Err(_) => Err(server.give_up_on(self.session.host)),
        }
    }
}

impl Connection for Postgres {
    fn run(&mut self, text: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        let reply = self.send_statement(text, parameters)?;
        self.confirm()?;
        self.wait(reply)
    }

    fn execute(&mut self, text: &str, parameters: &[Value]) -> Result<()> {
        let mut reply = self.send_statement(text, parameters)?;

        // One that failed before it was sent has not aborted the transaction.
        match (&mut reply).now_or_never() {
            Some(Err(error)) => {
                return Err(self.failure.insert(self.server.explain(&error)).clone());
            }
            Some(Ok(_)) => {}
            None => self.unconfirmed.push(reply),
        }
        if self.unconfirmed.len() < MOST_UNCONFIRMED {
            return Ok(());
        }
        self.confirm()
    }

    fn confirm(&mut self) -> Result<()> {
        for reply in std::mem::take(&mut self.unconfirmed) {
            if let Err(error) = self.wait(reply) {
                return Err(self.failure.insert(error).clone());
            }
        }
        Ok(())
    }

    fn begin(&mut self, access: Access) -> Result<Option<Time>> {
        let (opening, rest) = match access {
            Access::Write => (
                self.opening_for_a_writer(),
                format!("SELECT pg_advisory_xact_lock({WRITER}); {CLOCK}"),
            ),
            Access::Read => (
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into(),
                CLOCK.into(),
            ),
        };
        let opening = self.send_script(opening);
        let rest = self.send_script(rest);

        self.await_opening(opening)?;
        let clock = self.wait(rest)?.iter().rev().find_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
            _ => None,
        });
        let now = clock.ok_or_else(|| damaged("its server does not tell the time"))?;
        Ok(Some(Time(now)))
    }
}
