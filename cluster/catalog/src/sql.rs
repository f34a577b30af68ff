//! The little that the catalog asks of a database. Statements number their parameters `?1`,
//! `?2`, and every value travels as a parameter.

use common::{CatalogFault, Error, Result};
use proto::{Id, PeerId};
use serde::Serialize;
use serde::de::DeserializeOwned;
use snapshot::Time;

use crate::memo::Memo;
use crate::presence::Presence;

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Int(i64),
    Text(String),
    Blob(Vec<u8>),
    Null,
}

pub(crate) struct Row(pub Vec<Value>);

#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    /// Such transactions exclude one another.
    Write,
}

pub(crate) trait Connection: Send {
    /// Runs a statement, and gives the rows that it returns.
    fn run(&mut self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>>;
    /// For a statement whose rows are not wanted. Its failure may show only at a later one.
    fn execute(&mut self, statement: &str, parameters: &[Value]) -> Result<()> {
        self.run(statement, parameters).map(drop)
    }
    /// Fails if any statement so far has.
    fn confirm(&mut self) -> Result<()> {
        Ok(())
    }
    /// Begins a transaction. A database that has a clock
    /// of its own gives the time.
    fn begin(&mut self, access: Access) -> Result<Option<Time>>;
}

pub(crate) fn damaged(what: impl std::fmt::Display) -> Error {
    Error::new(
        CatalogFault::Damaged,
        format!("the catalog is damaged: {what}"),
    )
    .hint("move it aside, and rebuild it from the nodes with `holdfast recover TICKET…`")
}

pub(crate) fn json(record: &impl Serialize) -> Value {
    Value::Text(serde_json::to_string(record).expect("records always serialize"))
}

impl Row {
    pub(crate) fn int(&self, column: usize) -> Result<i64> {
        match self.0.get(column) {
            Some(Value::Int(number)) => Ok(*number),
            _ => Err(damaged("a number is not one")),
        }
    }

    pub(crate) fn text(&self, column: usize) -> Result<&str> {
        match self.0.get(column) {
            Some(Value::Text(text)) => Ok(text),
            _ => Err(damaged("a text is not one")),
        }
    }

    pub(crate) fn blob(&self, column: usize) -> Result<&[u8]> {
        match self.0.get(column) {
            Some(Value::Blob(bytes)) => Ok(bytes),
            _ => Err(damaged("a string of bytes is not one")),
        }
    }

    pub(crate) fn id(&self, column: usize) -> Result<Id> {
        self.text(column)?.parse().map_err(damaged)
    }

    pub(crate) fn peer(&self, column: usize) -> Result<PeerId> {
        self.text(column)?.parse().map_err(damaged)
    }

    pub(crate) fn record<T: DeserializeOwned>(&self, column: usize) -> Result<T> {
        serde_json::from_str(self.text(column)?).map_err(damaged)
    }
}

macro_rules! values {
    ($($type:ty => $make:expr,)*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Value {
                $make(value)
            }
        }
    )*};
}

values! {
    i64 => Value::Int,
    u32 => |number: u32| Value::Int(number.into()),
    Vec<u8> => Value::Blob,
    &str => |text: &str| Value::Text(text.to_owned()),
    &String => |text: &String| Value::Text(text.clone()),
    Id => |id: Id| Value::Text(id.to_string()),
    PeerId => |id: PeerId| Value::Text(id.to_string()),
    Time => |time: Time| Value::Int(time.0),
}

/// The parameters of a statement.
macro_rules! with {
    ($($value:expr),*) => { &[$($crate::sql::Value::from($value)),*] };
}

pub(crate) use with;

/// A transaction. Each file of the catalog adds the methods for its own tables.
pub struct Tx<'a> {
    pub(crate) connection: &'a mut dyn Connection,
    /// The database's time, if it has a clock of its own.
    pub(crate) clock: Option<Time>,
    pub(crate) presence: &'a Presence,
    pub(crate) memo: Memo,
    /// The replicas that it is about to ask for, which are worth reading together.
    pub(crate) upcoming: Vec<Id>,
}

impl Tx<'_> {
    /// The time that all who share the catalog agree on.
    pub fn clock(&self) -> Time {
        self.clock.unwrap_or_else(Time::now)
    }

    /// Runs a part of the transaction that may fail by itself. The outer error ends the whole.
    pub fn attempt<T>(&mut self, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<Result<T>> {
        self.run_keeping_memo("SAVEPOINT part", &[])?;
        let outcome = work(self);
        if let Err(error) = &outcome {
            // If a write of an earlier part has failed, this would go back too far and hide it.
            self.connection.confirm()?;
            self.run("ROLLBACK TO part", &[])
                .map_err(|_| error.clone())?;
        }

        self.run_keeping_memo("RELEASE part", &[])?;
        Ok(outcome)
    }

    pub(crate) fn run(&mut self, statement: &str, parameters: &[Value]) -> Result<()> {
        self.memo = Memo::default();
        self.connection.execute(statement, parameters)
    }

    /// For a statement that changes nothing in the memo, or whose caller does the same there.
    pub(crate) fn run_keeping_memo(&mut self, statement: &str, parameters: &[Value]) -> Result<()> {
        self.connection.execute(statement, parameters)
    }

    fn rows(&mut self, query: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        if !query.starts_with("SELECT") {
            self.memo = Memo::default();
        }
        self.connection.run(query, parameters)
    }

    pub(crate) fn all<T>(
        &mut self,
        query: &str,
        parameters: &[Value],
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.rows(query, parameters)?
            .into_iter()
            .map(|row| read(&row))
            .collect()
    }

    pub(crate) fn first<T>(
        &mut self,
        query: &str,
        parameters: &[Value],
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.rows(query, parameters)?.first().map(read).transpose()
    }

    pub(crate) fn any(&mut self, query: &str, parameters: &[Value]) -> Result<bool> {
        Ok(!self.rows(query, parameters)?.is_empty())
    }

    /// The JSON records in the first column.
    pub(crate) fn records<T: DeserializeOwned>(
        &mut self,
        query: &str,
        parameters: &[Value],
    ) -> Result<Vec<T>> {
        self.all(query, parameters, |row| row.record(0))
    }

    pub(crate) fn record<T: DeserializeOwned>(
        &mut self,
        query: &str,
        parameters: &[Value],
    ) -> Result<Option<T>> {
        self.first(query, parameters, |row| row.record(0))
    }
}
