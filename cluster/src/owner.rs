//! One process acting for the owner.

use std::collections::HashMap;
use std::fs::File;
use std::future::Future;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use snapshot::{Event, Time};
use tokio::runtime::Handle;
use wire::{Dialer, Id, PeerId, Traffic};

use crate::catalog::{Catalog, Tx, Worker};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::home::Home;
use crate::keys::Keys;
use crate::remote::Fleet;

pub struct Owner {
    pub(crate) home: Home,
    pub(crate) config: Config,
    pub(crate) keys: Keys,
    pub(crate) catalog: Catalog,
    pub(crate) fleet: Fleet,
    pub(crate) runtime: Handle,
    stopping: AtomicBool,
    /// When an auditor in this process last wrote its heartbeat.
    pub(crate) beaten: Mutex<Option<Instant>>,
    /// This process in the catalog, once it has claimed anything, and the lock that shows it alive.
    worker: Mutex<Option<(Worker, Option<File>)>>,
    /// The replicas that are being challenged just now.
    turns: Mutex<HashMap<Id, Weak<tokio::sync::Mutex<()>>>>,
}

impl Owner {
    /// Opens an existing home. Network work runs on `runtime`, which must have threads of its own.
    pub fn open(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        Owner::load(home, config, runtime, false)
    }

    /// Makes a key, a config and a catalog.
    pub fn init(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        home.create_key()?;
        Owner::rebuild(home, config, runtime)
    }

    /// Opens a home that may hold nothing but the key.
    pub fn rebuild(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        let owner = Owner::load(home, config, runtime, true)?;
        owner.home.ensure_config().map(|()| owner)
    }

    fn load(home: Home, config: Config, runtime: Handle, create: bool) -> Result<Arc<Owner>> {
        let keys = Keys::new(home.key()?);
        let catalog = Catalog::open(&home, create)?;
        let fleet = Fleet::new(
            Dialer::new(&keys.identity(), runtime.clone(), config.deadline),
            config.deadline,
        );
        let (stopping, beaten, worker, turns) = Default::default();
        Ok(Arc::new(Owner {
            home,
            config,
            keys,
            catalog,
            fleet,
            runtime,
            stopping,
            beaten,
            worker,
            turns,
        }))
    }

    pub fn id(&self) -> PeerId {
        self.keys.identity().id()
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// All that this process has exchanged with nodes.
    pub fn traffic(&self) -> Traffic {
        self.fleet.traffic()
    }

    /// The newest `most` of the events after the one numbered `last`, oldest first.
    pub fn events(&self, last: i64, most: u32) -> Result<Vec<Event>> {
        self.catalog.read(|tx| tx.events(last, most))
    }

    /// A number that changes whenever the state of the fleet does, other than by the passing of time.
    pub fn generation(&self) -> Result<i64> {
        self.catalog.read(|tx| tx.generation())
    }

    /// Takes sole charge of a `duty`, and gives what was last kept for it. `None` if another
    /// process has it.
    pub fn take_duty<T: DeserializeOwned + Default>(&self, duty: &str) -> Result<Option<T>> {
        let worker = self.worker()?.id;
        self.catalog.write(|tx| {
            tx.claim(duty, worker)?.then(|| Ok(tx.note(duty)?.unwrap_or_default())).transpose()
        })
    }

    /// Keeps the state of a duty for whoever has it next. False if another process has it now.
    pub fn keep_duty(&self, duty: &str, state: &impl Serialize) -> Result<bool> {
        let worker = self.worker()?.id;
        self.catalog.write(|tx| {
            if tx.claim(duty, worker)? {
                tx.set_note(duty, state).map(|()| true)
            } else {
                Ok(false)
            }
        })
    }

    /// Makes all work in progress end soon, as interrupted.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.fleet.close();
    }

    /// Whether an auditor in this process is at work, and can write to the catalog.
    pub fn is_auditing(&self) -> bool {
        !self.is_stopping()
            && self.beaten.lock().is_some_and(|beaten| beaten.elapsed() < Duration::from_secs(30))
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    pub(crate) fn go_on(&self) -> Result<()> {
        if self.is_stopping() { Err(Error::interrupted()) } else { Ok(()) }
    }

    /// Waits for network work. Never call this on a runtime's or an actor's thread.
    pub(crate) fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Runs blocking work on a thread for it. A panic there becomes an error here.
    pub(crate) async fn apart<T: Send + 'static>(
        self: &Arc<Owner>,
        work: impl FnOnce(&Arc<Owner>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let owner = self.clone();
        self.runtime
            .spawn_blocking(move || work(&owner))
            .await
            .unwrap_or_else(|error| Err(Error::bug(error)))
    }

    /// Records something that is only worth knowing, so that a catalog that cannot be written
    /// does not stand in the way of a restore.
    pub(crate) fn note(&self, work: impl FnOnce(&mut Tx) -> Result<()>) {
        if let Err(error) = self.go_on().and_then(|()| self.catalog.write(work)) {
            tracing::debug!("could not make a note in the catalog: {error}");
        }
    }

    /// This process in the catalog, entered there at the first call.
    pub(crate) fn worker(&self) -> Result<Worker> {
        let mut held = self.worker.lock();
        if let Some((worker, _)) = &*held {
            return Ok(worker.clone());
        }
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let name = format!("{host}:{}", std::process::id());
        let worker = Worker { id: Id::random(), auditor: false, name, seen: Time::now() };
        let lock = self.catalog.presence.lock(&worker.id.to_string())?;
        self.catalog
            .write(|tx| tx.reap(&self.catalog.presence).and_then(|()| tx.enlist(&worker)))?;
        Ok(held.insert((worker, lock)).0.clone())
    }

    /// Lets go of all that this process has claimed, and of its connections. If it dies first,
    /// the next process does this for it.
    pub fn leave(&self) {
        if let Some((worker, _lock)) = self.worker.lock().take() {
            let _ = self.catalog.write(|tx| tx.dismiss(worker.id).and_then(|()| tx.touch()));
            self.catalog.presence.release(worker.id);
        }
        self.fleet.close();
        self.catalog.close();
        // The farewells leave on the runtime's threads; a node that misses one only waits a while.
        std::thread::sleep(Duration::from_millis(1));
    }

    /// Waits until nothing else in this process is challenging `replica`.
    pub(crate) async fn turn(&self, replica: Id) -> tokio::sync::OwnedMutexGuard<()> {
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(&replica).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(replica, Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}
