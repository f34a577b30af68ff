//! One process acting for the owner.

use std::collections::{HashMap, VecDeque};
use std::future::Future;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use common::{Error, Result};
use decide::Located;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use snapshot::{Event, Time};
use tokio::runtime::Handle;
use tokio::sync::oneshot::error::TryRecvError;
use wire::{Dialer, Id, PeerId, Traffic};

use crate::catalog::{Catalog, Lock, Tx, Worker, lease_lost};
use crate::config::Config;
use crate::home::Home;
use crate::keys::Keys;
use crate::remote::{Fleet, Passes};

/// Writes that share one transaction at most.
const BATCH: usize = 128;

/// A write that waits for its transaction. It gives what must be told whether that was committed.
type Queued =
    Box<dyn FnOnce(&Owner, Result<&mut Tx>) -> (Result<()>, Box<dyn FnOnce(Result<()>)>) + Send>;

pub struct Owner {
    pub(crate) home: Home,
    pub(crate) config: Config,
    pub(crate) keys: Keys,
    pub(crate) catalog: Arc<Catalog>,
    queued: Mutex<VecDeque<Queued>>,
    committing: tokio::sync::Mutex<()>,
    pub(crate) fleet: Fleet,
    pub(crate) runtime: Handle,
    stopping: AtomicBool,
    /// When an auditor in this process last wrote its heartbeat.
    pub(crate) beaten: Mutex<Option<Instant>>,
    /// This process in the catalog, once it has claimed anything, and the lock that shows it alive.
    worker: Mutex<Option<(Worker, Option<Lock>)>>,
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
        Owner::assemble(home, config, keys, Passes::new(), runtime, create)
    }

    pub(crate) fn assemble(
        home: Home,
        config: Config,
        keys: Keys,
        passes: Passes,
        runtime: Handle,
        create: bool,
    ) -> Result<Arc<Owner>> {
        let identity = keys.identity();
        let catalog = Arc::new(Catalog::open(&home, &config, identity.id(), &runtime, create)?);
        let fleet = Fleet::new(
            Dialer::new(&identity, runtime.clone(), config.deadline),
            config.deadline,
            passes,
        );
        let (stopping, beaten, worker, turns, queued, committing) = Default::default();
        Ok(Arc::new(Owner {
            home,
            config,
            keys,
            catalog,
            queued,
            committing,
            fleet,
            runtime,
            stopping,
            beaten,
            worker,
            turns,
        }))
    }

    /// Moves the catalog from the home to the PostgreSQL database at `url`. Gives the number of rows.
    pub fn move_catalog(&self, url: &str) -> Result<u64> {
        let config = Config { catalog: Some(url.to_owned()), ..self.config.clone() };
        self.catalog.move_to(&Catalog::open(&self.home, &config, self.id(), &self.runtime, true)?)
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
        self.stopping.load(Relaxed) || self.has_lost_its_lease()
    }

    /// Such an owner can never write again, so nothing that it had begun can do harm. Open a new one.
    pub fn has_lost_its_lease(&self) -> bool {
        self.catalog.is_fenced()
    }

    pub(crate) fn go_on(&self) -> Result<()> {
        match self.stopping.load(Relaxed) {
            true => Err(Error::interrupted()),
            false if self.has_lost_its_lease() => Err(lease_lost()),
            false => Ok(()),
        }
    }

    /// The scheme of a replica, under its keys.
    pub(crate) fn handle(&self, located: &Located) -> Result<por::Replica> {
        Ok(self.keys.of(located, self.catalog.read(|tx| tx.secret(located))?))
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

    /// Reads the catalog on a thread for blocking work.
    pub(crate) async fn read_apart<T: Send + 'static>(
        self: &Arc<Owner>,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.apart(|owner| owner.catalog.read(work)).await
    }

    /// Writes to the catalog along with whatever else is waiting, so that one sync serves many.
    pub(crate) async fn write_soon<T: Send + 'static>(
        self: &Arc<Owner>,
        work: impl FnOnce(&Owner, &mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (tell, mut told) = tokio::sync::oneshot::channel();
        self.queued.lock().push_back(Box::new(move |owner, tx| {
            let outcome = tx.and_then(|tx| tx.attempt(|tx| work(owner, tx)));
            let usable = outcome.as_ref().map(drop).map_err(Error::clone);
            (usable, Box::new(move |committed| drop(tell.send(committed.and(outcome).flatten()))))
        }));
        let _turn = self.committing.lock().await;
        loop {
            match told.try_recv() {
                Err(TryRecvError::Empty) => self.apart(|owner| Ok(owner.commit_queued())).await?,
                outcome => return outcome.map_err(Error::bug)?,
            };
        }
    }

    /// Gives the number of writes that it has dealt with.
    fn commit_queued(&self) -> usize {
        let mut batch =
            Vec::from_iter(std::iter::from_fn(|| self.queued.lock().pop_front()).take(BATCH))
                .into_iter();
        let (count, mut waiting) = (batch.len(), Vec::new());
        let committed = self.catalog.write(|tx| {
            batch.try_for_each(|work| {
                let (usable, tell) = work(self, Ok(tx));
                waiting.push(tell);
                usable
            })
        });
        waiting.extend(batch.filter_map(|work| Some(work(self, Err(committed.clone().err()?)).1)));
        waiting.into_iter().for_each(|tell| tell(committed.clone()));
        count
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
        self.catalog.write(|tx| {
            tx.reap(&self.catalog.presence)
                .and_then(|()| tx.enlist(&worker, &self.catalog.presence))
        })?;
        if let Some(lease) = self.catalog.presence.lease() {
            self.catalog.depend_on(worker.id);
            let (catalog, id) = (Arc::downgrade(&self.catalog), worker.id);
            let keep = move || {
                // A renewal that fails is tried again, until the fence says that it is too late.
                while catalog
                    .upgrade()
                    .filter(|catalog| !catalog.is_fenced())
                    .map(|catalog| catalog.write(|tx| tx.renew(id, lease)))
                    .is_some()
                {
                    std::thread::sleep(lease / 4);
                }
            };
            std::thread::Builder::new().name("lease".into()).spawn(keep).map_err(Error::failed)?;
        }
        Ok(held.insert((worker, lock)).0.clone())
    }

    /// Lets go of all that this process has claimed, and of its connections. If it dies first,
    /// the next process does this for it.
    pub fn leave(&self) {
        if let Some((worker, _lock)) = self.worker.lock().take() {
            let _ = self.catalog.write(|tx| tx.dismiss(worker.id).and_then(|()| tx.touch()));
            self.catalog.presence.release(worker.id);
        }
        self.fleet.part();
        self.catalog.close();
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
