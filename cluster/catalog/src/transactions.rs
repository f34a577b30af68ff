//! Opens a catalog, and runs transactions on it.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use common::{Error, Fault, Result, Shutdown};
use parking_lot::Mutex;
use proto::{Id, PeerId};
use rustls::crypto::CryptoProvider;
use snapshot::Time;
use tokio::runtime::Handle;

use crate::memo::Memo;
use crate::postgres;
use crate::postgres::{Postgres, Server};
use crate::presence::{Lock, Presence};
use crate::sql::{Access, Connection, Tx};
use crate::sqlite::Sqlite;

/// Connections kept for the next transaction.
const IDLE_CONNECTIONS: usize = 4;
/// Between two tries at a server that has gone away.
const RECONNECT: Duration = Duration::from_millis(100);
/// Set in a catalog whose contents have gone to PostgreSQL.
const MOVED: &str = "moved";

/// It has no `Debug`, since the URL may hold a password.
pub enum Location {
    /// The processes that use it keep their lock files in the same folder.
    File(PathBuf),
    Postgres {
        url: String,
        lease: Duration,
        crypto: Arc<CryptoProvider>,
    },
}

/// What opening does where there is no catalog.
#[derive(Clone, Copy, PartialEq)]
pub enum IfAbsent {
    Fail,
    Create,
}

enum Database {
    File(PathBuf),
    Shared(Arc<Server>),
}

pub struct Catalog {
    database: Database,
    pub(crate) presence: Presence,
    pub(crate) shutdown: Arc<Shutdown>,
    idle: Mutex<Vec<Box<dyn Connection>>>,
    /// This process's writers queue here, which is fairer and faster than the database's polling.
    writing: Mutex<()>,
    /// How long to wait for a server that has answered before, and has gone away.
    patience: Duration,
    /// The worker whose lease every write depends on.
    member: OnceLock<Id>,
}

/// A connection in a fresh transaction.
struct Begun {
    connection: Box<dyn Connection>,
    /// The database's time, if it has a clock of its own.
    clock: Option<Time>,
}

impl Catalog {
    /// Opens the catalog of `owner` and brings it up to date. If this process loses its lease
    /// there, `shutdown` is told.
    pub fn open(
        location: Location,
        if_absent: IfAbsent,
        owner: PeerId,
        runtime: &Handle,
        shutdown: Arc<Shutdown>,
    ) -> Result<Catalog> {
        let (database, presence) = match location {
            Location::File(path) => open_file(path, if_absent)?,
            Location::Postgres { url, lease, crypto } => {
                let server = Server::new(&url, lease, crypto, runtime.clone())?;
                (Database::Shared(Arc::new(server)), Presence::Leases(lease))
            }
        };
        let mut catalog = Catalog {
            database,
            presence,
            shutdown,
            idle: Mutex::default(),
            writing: Mutex::default(),
            patience: Duration::ZERO,
            member: OnceLock::new(),
        };

        if if_absent == IfAbsent::Fail {
            catalog.require_tables()?;
        }
        if !catalog.read(|tx| tx.is_current()).unwrap_or(false) {
            catalog.transaction(Access::Write, |tx| tx.migrate(owner))?;
        }
        catalog.read(|tx| {
            tx.belongs_to(owner)?;
            catalog.admit(tx)
        })?;

        catalog.patience = catalog.lease().unwrap_or_default();
        Ok(catalog)
    }

    fn require_tables(&self) -> Result<()> {
        let Database::Shared(server) = &self.database else {
            return Ok(());
        };
        if self.read(|tx| tx.any(postgres::HAS_CATALOG, &[]))? {
            return Ok(());
        }

        Err(Error::refused(format!("{server} holds no catalog")).hint(
            "bring yours there with `holdfast move-catalog`, or rebuild it with `holdfast \
             recover TICKET…`",
        ))
    }

    /// Whether several auditors may be at work on it.
    pub fn is_shared(&self) -> bool {
        matches!(self.database, Database::Shared(_))
    }

    /// Whether it is on a server whose certificate is not checked.
    pub fn is_unverified(&self) -> bool {
        matches!(&self.database, Database::Shared(server) if server.is_unverified())
    }

    /// How long a process may be out of touch with it, if it is shared.
    pub fn lease(&self) -> Option<Duration> {
        self.presence.lease()
    }

    /// The lock called `name`, unless another process has it. In a shared catalog nobody has.
    pub fn lock(&self, name: &str) -> Result<Option<Lock>> {
        self.presence.lock(name)
    }

    /// From now on nothing is written unless the lease of `worker` is running.
    pub(crate) fn depend_on(&self, worker: Id) {
        self.member.get_or_init(|| worker);
    }

    /// The fence. Writers exclude one another, so nobody can take over between this and the commit.
    fn admit(&self, tx: &mut Tx) -> Result<()> {
        if let Some(&worker) = self.member.get()
            && !tx.has_lease(worker)?
        {
            return Err(self.shutdown.fence());
        }

        if !self.is_shared() && tx.counter(MOVED)? != 0 {
            return Err(
                Error::refused("this home's catalog was moved to PostgreSQL")
                    .hint("set `catalog` in holdfast.toml, or HOLDFAST_CATALOG, to its URL"),
            );
        }
        Ok(())
    }

    fn begin(&self, access: Access) -> Result<Begun> {
        let until = Instant::now() + self.patience;
        loop {
            let idle = self.idle.lock().pop();
            let may_be_stale = idle.is_some() && self.is_shared();

            match self.begin_on(idle, access) {
                // The others are no younger, and each would cost the same wait.
                Err(_) if may_be_stale => self.idle.lock().clear(),
                Err(_) if Instant::now() < until => std::thread::sleep(RECONNECT),
                outcome => return outcome,
            }
        }
    }

    fn begin_on(&self, idle: Option<Box<dyn Connection>>, access: Access) -> Result<Begun> {
        let mut connection = match (idle, &self.database) {
            (Some(connection), _) => connection,
            (None, Database::File(path)) => Box::new(Sqlite::open(path)?),
            (None, Database::Shared(server)) => Box::new(Postgres::connect(server)?),
        };

        let clock = connection.begin(access)?;
        Ok(Begun { connection, clock })
    }

    fn transaction<T>(&self, access: Access, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let Begun {
            mut connection,
            clock,
        } = self.begin(access)?;
        let outcome = work(&mut Tx {
            connection: &mut *connection,
            clock,
            presence: &self.presence,
            memo: Memo::default(),
            upcoming: Vec::new(),
        });

        // A connection that cannot end its transaction is dropped, which ends it too.
        let ended = match (&outcome, access) {
            (Ok(_), Access::Read) => connection.execute("COMMIT", &[]),
            (Ok(_), Access::Write) => connection.run("COMMIT", &[]).map(drop),
            (Err(_), _) => connection.run("ROLLBACK", &[]).map(drop),
        };
        let mut idle = self.idle.lock();
        if ended.is_ok() && idle.len() < IDLE_CONNECTIONS {
            idle.push(connection);
        }

        let value = outcome?;
        ended?;
        Ok(value)
    }

    /// The last process to close the catalog folds its log into it, which leaves one file.
    pub fn close(&self) {
        self.idle.lock().clear();
    }

    /// Runs `work` on one consistent view.
    pub fn read<T>(&self, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        self.transaction(Access::Read, work)
    }

    /// Runs `work` alone, and makes all of it durable or none.
    pub fn write<T>(&self, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let _turn = self.writing.lock();
        self.transaction(Access::Write, |tx| {
            self.admit(tx)?;
            work(tx)
        })
    }

    /// Records something that is only worth knowing, so that a catalog that cannot be written
    /// does not stand in the way of a restore.
    pub fn write_if_able(&self, work: impl FnOnce(&mut Tx) -> Result<()>) {
        let attempt = || {
            self.shutdown.check()?;
            self.write(work)
        };

        if let Err(error) = attempt() {
            tracing::debug!("could not make a note in the catalog: {error}");
        }
    }

    /// Copies everything into an empty catalog, and closes this one for good: used on, it would
    /// spend the same precomputed challenges again. Gives the number of rows.
    pub fn move_to(&self, other: &Catalog) -> Result<u64> {
        self.write(|from| {
            from.reap()?;
            if let Some(worker) = from.living_workers()?.first() {
                let message = format!("process {} is at work on the catalog", worker.name);
                return Err(Error::new(Fault::Conflict, message).hint("stop it, or let it finish"));
            }

            let rows = other.write(|to| from.copy_to(to))?;
            from.set_counter(MOVED, 1)?;
            Ok(rows)
        })
    }
}

fn open_file(path: PathBuf, if_absent: IfAbsent) -> Result<(Database, Presence)> {
    let home = path.parent().unwrap_or(&path);
    let exists = path.metadata().is_ok_and(|file| file.len() > 0);
    if !exists && if_absent == IfAbsent::Fail {
        return Err(
            Error::refused(format!("{} holds a key but no catalog", home.display()))
                .hint("rebuild it from the nodes with `holdfast recover TICKET…`"),
        );
    }

    Sqlite::create(&path)?;
    let presence = Presence::Locks(home.join("locks"));
    Ok((Database::File(path), presence))
}
