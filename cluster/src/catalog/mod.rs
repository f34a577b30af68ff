//! The catalog: archives, replicas, evidence, incidents and events. Commands, the console and
//! the auditor meet here and nowhere else. Every call blocks.

mod archives;
mod history;
mod inventory;
mod nodes;
mod replicas;
mod schema;
mod sql;
mod sqlite;
mod workers;

use std::path::PathBuf;

use parking_lot::Mutex;

pub(crate) use history::{Entry, RoundRecord};
pub(crate) use inventory::Inventory;
pub(crate) use replicas::Answers;
use sql::Connection;
pub(crate) use sql::Tx;
use sqlite::Sqlite;
pub(crate) use workers::{Presence, Worker};

use crate::error::{Error, Result};
use crate::home::Home;

/// Connections kept for the next transaction.
const IDLE_CONNECTIONS: usize = 4;

pub(crate) struct Catalog {
    path: PathBuf,
    pub(crate) presence: Presence,
    idle: Mutex<Vec<Box<dyn Connection>>>,
    /// This process's writers queue here, which is fairer and faster than the database's polling.
    writing: Mutex<()>,
}

impl Catalog {
    /// Opens the home's catalog and brings it up to date. Only `create` makes a missing one.
    pub(crate) fn open(home: &Home, create: bool) -> Result<Catalog> {
        let path = home.dir().join("catalog.db");
        if create {
            Sqlite::create(&path)?;
        } else if !path.metadata().is_ok_and(|file| file.len() > 0) {
            return Err(Error::failed(format!(
                "{} holds a key but no catalog",
                home.dir().display()
            ))
            .hint("rebuild it from the nodes with `holdfast recover TICKET…`"));
        }
        let presence = Presence::new(home.clone());
        let catalog = Catalog { path, presence, idle: Mutex::default(), writing: Mutex::default() };
        if !catalog.read(|tx| tx.is_current()).unwrap_or(false) {
            catalog.write(|tx| tx.migrate())?;
        }
        Ok(catalog)
    }

    fn transaction<T>(&self, write: bool, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let idle = self.idle.lock().pop();
        let mut connection =
            idle.map_or_else(|| Ok::<_, Error>(Box::new(Sqlite::open(&self.path)?) as _), Ok)?;
        connection.begin(write)?;
        let outcome = work(&mut Tx(&mut *connection));
        // A connection that cannot end its transaction is dropped, which ends it too.
        let ended = connection.run(if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" }, &[]);
        let mut idle = self.idle.lock();
        if ended.is_ok() && idle.len() < IDLE_CONNECTIONS {
            idle.push(connection);
        }
        outcome.and_then(|value| ended.map(|_| value))
    }

    /// The last process to close the catalog folds its log into it, which leaves one file.
    pub(crate) fn close(&self) {
        self.idle.lock().clear();
    }

    /// Runs `work` on one consistent view.
    pub(crate) fn read<T>(&self, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        self.transaction(false, work)
    }

    /// Runs `work` alone, and makes all of it durable or none.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let _turn = self.writing.lock();
        self.transaction(true, work)
    }
}
