//! The catalog: archives, replicas, evidence, incidents and events. Commands, the console and
//! the auditor meet here and nowhere else. Every call blocks.

mod archives;
mod history;
mod holdings;
mod inventory;
mod ledger;
mod marks;
mod nodes;
mod postgres;
mod replicas;
mod schema;
mod sql;
mod sqlite;
mod thinning;
mod tls;
mod workers;

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub(crate) use archives::Listed;
use common::{Error, Result};
pub(crate) use history::{Entry, RoundRecord, Run};
use parking_lot::Mutex;
use postgres::Server;
pub(crate) use replicas::{Answers, Whereabouts};
use snapshot::Time;
use sql::Connection;
pub(crate) use sql::Tx;
use sqlite::Sqlite;
use tokio::runtime::Handle;
use wire::{Id, PeerId};
pub(crate) use workers::{Lock, Presence, Worker};

use crate::config::Config;
use crate::home::Home;

/// Connections kept for the next transaction.
const IDLE_CONNECTIONS: usize = 4;
/// Set in a catalog whose contents have gone to PostgreSQL.
const MOVED: &str = "moved";

enum Database {
    File(PathBuf),
    Shared(Box<Server>),
}

pub(crate) struct Catalog {
    database: Database,
    pub(crate) presence: Presence,
    idle: Mutex<Vec<Box<dyn Connection>>>,
    /// This process's writers queue here, which is fairer and faster than the database's polling.
    writing: Mutex<()>,
    /// How long to wait for a server that has answered before, and has gone away.
    patience: OnceLock<Duration>,
    /// The worker whose lease every write depends on, and whether that has run out.
    member: OnceLock<Id>,
    fenced: AtomicBool,
}

pub(crate) fn lease_lost() -> Error {
    Error::failed(
        "this process was out of touch with the catalog for longer than its lease, and others may \
         have taken over its work",
    )
    .hint("run it again; if this recurs, raise `lease` in holdfast.toml")
}

impl Catalog {
    /// Opens the catalog of `owner` and brings it up to date. Only `create` makes a missing one.
    pub(crate) fn open(
        home: &Home,
        config: &Config,
        owner: PeerId,
        runtime: &Handle,
        create: bool,
    ) -> Result<Catalog> {
        let path = home.catalog_path();
        let (database, presence) = match &config.catalog {
            Some(url) => (
                Database::Shared(Box::new(Server::new(url, config.lease, runtime.clone())?)),
                Presence::Leases(config.lease),
            ),
            None if create || path.metadata().is_ok_and(|file| file.len() > 0) => {
                Sqlite::create(&path)?;
                (Database::File(path), Presence::Locks(home.clone()))
            }
            None => {
                return Err(Error::failed(format!(
                    "{} holds a key but no catalog",
                    home.dir().display()
                ))
                .hint("rebuild it from the nodes with `holdfast recover TICKET…`"));
            }
        };
        let (idle, writing, patience, member, fenced) = Default::default();
        let catalog = Catalog { database, presence, idle, writing, patience, member, fenced };
        if let Database::Shared(server) = &catalog.database
            && !create
            && !catalog.read(|tx| tx.any(postgres::HAS_CATALOG, &[]))?
        {
            return Err(Error::failed(format!("{server} holds no catalog")).hint(
                "bring yours there with `holdfast move-catalog`, or rebuild it with `holdfast \
                 recover TICKET…`",
            ));
        }
        if !catalog.read(|tx| tx.is_current()).unwrap_or(false) {
            catalog.transaction(true, |tx| tx.migrate(owner))?;
        }
        catalog.read(|tx| tx.belongs_to(owner).and_then(|()| catalog.admit(tx)))?;
        catalog
            .patience
            .get_or_init(|| if catalog.is_shared() { config.lease } else { Duration::ZERO });
        Ok(catalog)
    }

    /// Whether several auditors may be at work on it.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.database, Database::Shared(_))
    }

    /// From now on nothing is written unless the lease of `worker` is running.
    pub(crate) fn depend_on(&self, worker: Id) {
        self.member.get_or_init(|| worker);
    }

    /// Whether that lease has run out, which is for good.
    pub(crate) fn is_fenced(&self) -> bool {
        self.fenced.load(Relaxed)
    }

    /// The fence. Writers exclude one another, so nobody can take over between this and the commit.
    fn admit(&self, tx: &mut Tx) -> Result<()> {
        if let Some(&worker) = self.member.get()
            && !tx.has_lease(worker)?
        {
            self.fenced.store(true, Relaxed);
            return Err(lease_lost());
        }
        if !self.is_shared() && tx.counter(MOVED)? != 0 {
            return Err(Error::failed("this home's catalog was moved to PostgreSQL")
                .hint("set `catalog` in holdfast.toml, or HOLDFAST_CATALOG, to its URL"));
        }
        Ok(())
    }

    /// A connection in a fresh transaction, and the database's time if it has a clock of its own.
    fn begin(&self, write: bool) -> Result<(Box<dyn Connection>, Option<Time>)> {
        let until = Instant::now() + self.patience.get().copied().unwrap_or_default();
        loop {
            let idle = self.idle.lock().pop();
            let may_be_stale = idle.is_some() && self.is_shared();
            let connection = idle.map_or_else(
                || match &self.database {
                    Database::File(path) => Ok::<_, Error>(Box::new(Sqlite::open(path)?) as _),
                    Database::Shared(server) => Ok(Box::new(server.connect()?) as _),
                },
                Ok,
            );
            match connection
                .and_then(|mut connection| connection.begin(write).map(|clock| (connection, clock)))
            {
                Err(_) if may_be_stale => {}
                Err(_) if Instant::now() < until => std::thread::sleep(Duration::from_millis(100)),
                outcome => return outcome,
            }
        }
    }

    fn transaction<T>(&self, write: bool, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let (mut connection, clock) = self.begin(write)?;
        let outcome = work(&mut Tx(&mut *connection, clock));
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
        self.transaction(true, |tx| self.admit(tx).and_then(|()| work(tx)))
    }

    /// Copies everything into an empty catalog, and closes this one for good: used on, it would
    /// spend the same precomputed challenges again. Gives the number of rows.
    pub(crate) fn move_to(&self, other: &Catalog) -> Result<u64> {
        self.write(|from| {
            from.reap(&self.presence)?;
            if let Some(worker) = from.living_workers(&self.presence)?.first() {
                return Err(Error::failed(format!(
                    "process {} is at work on the catalog",
                    worker.name
                ))
                .hint("stop it, or let it finish"));
            }
            let rows = other.write(|to| from.copy_to(to))?;
            from.set_counter(MOVED, 1).map(|()| rows)
        })
    }
}
