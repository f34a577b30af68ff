//! One process acting for the owner.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use archive::restoring::Destination;
use catalog::{Batcher, Catalog, IfAbsent, Location, Membership};
use common::{Error, Job, Observer, Result, Shutdown};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use snapshot::report::Report;
use snapshot::{Event, Incident, Order, Snapshot, Time};
use tokio::runtime::Handle;
use wire::{Address, PeerId, Ticket, Traffic};

use crate::audit::Challenger;
use crate::fleet::{Fleet, Passes};
use crate::gate::Gatekeeper;
use crate::grant;
use crate::grant::Grant;
use crate::home::{Config, Home, RescueFolder};
use crate::keys::Keys;
use crate::operations;
use crate::operations::{
    Adopt, Caution, Get, Got, Listing, Put, Recovered, Remove, Removed, Repair, Source, Stored,
    VersionInfo, View,
};
use crate::survey::Surveyor;
use crate::transfer::Transfers;
use crate::view;
use crate::workshop::Workshop;

pub struct Owner {
    pub(crate) home: Home,
    pub(crate) config: Config,
    pub(crate) transfers: Transfers,
    pub(crate) surveyor: Surveyor,
    pub(crate) challenger: Challenger,
    pub(crate) gatekeeper: Gatekeeper,
    pub(crate) workshop: Workshop,
    pub(crate) keys: Arc<Keys>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) runtime: Handle,
    pub(crate) shutdown: Arc<Shutdown>,
    /// When an auditor in this process last wrote its heartbeat.
    pub(crate) beaten: Mutex<Option<Instant>>,
}

impl Owner {
    /// Opens an existing home. Network work runs on `runtime`, which must have threads of its own.
    pub fn open(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        Owner::load(home, config, runtime, IfAbsent::Fail)
    }

    /// Makes a key, a config and a catalog.
    pub fn init(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        home.create_key()?;
        Owner::rebuild(home, config, runtime)
    }

    /// Opens a home that may hold nothing but the key.
    pub fn rebuild(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        let owner = Owner::load(home, config, runtime, IfAbsent::Create)?;
        owner.home.ensure_config().map(|()| owner)
    }

    /// Sets up, in the empty folder `scratch`, an owner that can do nothing but audit what is granted.
    pub fn as_guest(
        grant: &Grant,
        home: &Home,
        scratch: &Path,
        config: Config,
        runtime: Handle,
    ) -> Result<Arc<Owner>> {
        let keys = grant.keys(home)?;
        let config = Config { catalog: None, ..config };

        let owner = Owner::assemble(
            Home::new(scratch),
            config,
            keys,
            grant.passes(),
            runtime,
            IfAbsent::Create,
        )?;
        owner.catalog.write(|tx| grant.enter(tx))?;
        Ok(owner)
    }

    fn load(home: Home, config: Config, runtime: Handle, create: IfAbsent) -> Result<Arc<Owner>> {
        let keys = Keys::new(home.key()?);
        Owner::assemble(home, config, keys, Passes::new(), runtime, create)
    }

    pub(crate) fn assemble(
        home: Home,
        config: Config,
        keys: Keys,
        passes: Passes,
        runtime: Handle,
        create: IfAbsent,
    ) -> Result<Arc<Owner>> {
        let identity = keys.identity();
        let shutdown = Arc::<Shutdown>::default();
        let location = match &config.catalog {
            Some(url) => Location::Postgres {
                url: url.clone(),
                lease: config.lease,
                crypto: Arc::new(wire::provider()),
            },
            None => Location::File(home.catalog_path()),
        };
        let catalog =
            Arc::new(Catalog::open(location, create, identity.id(), &runtime, shutdown.clone())?);
        let fleet = Arc::new(Fleet::new(&identity, config.deadline, passes, runtime.clone()));
        let keys = Arc::new(keys);
        let transfers = Transfers {
            catalog: catalog.clone(),
            keys: keys.clone(),
            fleet: fleet.clone(),
            policy: config.policy(),
            spools: home.spools(&config),
            rescue: RescueFolder::of(&home),
            own_paths: home.own_paths(&config),
        };
        let batcher = Batcher::new(catalog.clone(), runtime.clone());
        let surveyor = Surveyor {
            catalog: batcher.clone(),
            keys: keys.clone(),
            fleet: fleet.clone(),
            rescue: RescueFolder::of(&home),
            shutdown: shutdown.clone(),
        };
        let challenger = Challenger::new(&surveyor, config.policy());
        let gatekeeper = Gatekeeper {
            catalog: catalog.clone(),
            fleet: fleet.clone(),
            rescue: RescueFolder::of(&home),
            surveyor: surveyor.clone(),
            challenger: challenger.clone(),
        };
        let membership = Arc::new(Membership::new(catalog.clone()));
        let workshop = Workshop {
            transfers: transfers.clone(),
            challenger: challenger.clone(),
            gatekeeper: gatekeeper.clone(),
            membership: membership.clone(),
        };
        Ok(Arc::new(Owner {
            workshop,
            gatekeeper,
            challenger,
            surveyor,
            transfers,
            home,
            config,
            keys,
            membership,
            catalog,
            fleet,
            runtime,
            shutdown,
            beaten: Mutex::default(),
        }))
    }

    fn job<'a>(&'a self, observer: &'a dyn Observer) -> Job<'a> {
        Job::new(observer, &self.shutdown)
    }

    /// Succeeds once at least one copy of everything is durable on a node.
    pub fn put(&self, source: Source, put: &Put, observer: &dyn Observer) -> Result<Stored> {
        operations::put(&self.workshop, &self.config, self.job(observer), source, put)
    }

    pub fn adopt(&self, folder: &Path, adopt: &Adopt, observer: &dyn Observer) -> Result<Stored> {
        operations::adopt(&self.workshop, &self.config, self.job(observer), folder, adopt)
    }

    pub fn get(&self, get: &Get, to: Destination, observer: &dyn Observer) -> Result<Got> {
        operations::get(&self.transfers, &self.gatekeeper, self.job(observer), get, to)
    }

    pub fn versions(&self, archive: Option<&str>, view: View) -> Result<Vec<VersionInfo>> {
        operations::versions(&self.catalog, archive, view)
    }

    pub fn files(
        &self,
        archive: &str,
        version: Option<u32>,
        observer: &dyn Observer,
    ) -> Result<Listing> {
        operations::files(&self.transfers, &self.surveyor, self.job(observer), archive, version)
    }

    pub fn require_archive(&self, name: &str, view: View) -> Result<()> {
        operations::require_archive(&self.catalog, name, view)
    }

    pub fn catch_up(&self, only: Option<&str>, observer: &dyn Observer) -> Result<()> {
        operations::catch_up(&self.catalog, &self.surveyor, self.job(observer), only)
    }

    pub fn remove(&self, request: &Remove, observer: &dyn Observer) -> Result<Removed> {
        operations::remove(&self.transfers, &self.gatekeeper, self.job(observer), request)
    }

    pub fn audit(&self, archive: Option<&str>, observer: &dyn Observer) -> Result<()> {
        operations::audit(&self.workshop, &self.config, self.job(observer), archive)
    }

    pub fn repair(&self, repair: &Repair, observer: &dyn Observer) -> Result<Vec<Incident>> {
        operations::repair(&self.workshop, &self.config, self.job(observer), repair)
    }

    pub fn is_short(&self, archive: Option<&str>) -> Result<bool> {
        operations::is_short(&self.catalog, &self.transfers.policy, archive)
    }

    pub fn add_node(
        &self,
        name: &str,
        ticket: &Ticket,
        provider: Option<&str>,
    ) -> Result<Option<Error>> {
        operations::add_node(&self.catalog, &self.surveyor, name, ticket, provider)
    }

    pub fn set_address(&self, name: &str, address: &Address) -> Result<Option<Error>> {
        operations::set_address(&self.catalog, &self.surveyor, name, address)
    }

    pub fn remove_node(&self, name: &str, caution: Caution) -> Result<usize> {
        operations::remove_node(&self.gatekeeper, &self.transfers.policy, name, caution)
    }

    pub fn is_receiving(&self, name: &str) -> Result<bool> {
        operations::is_receiving(&self.catalog, name)
    }

    pub fn start_draining(&self, name: &str) -> Result<()> {
        self.catalog.write(|tx| operations::start_draining(tx, name))
    }

    pub fn stop_draining(&self, name: &str) -> Result<()> {
        self.catalog.write(|tx| operations::stop_draining(tx, name))
    }

    pub fn order(&self, order: &Order) -> Result<()> {
        self.catalog.write(|tx| operations::order(tx, order))
    }

    pub fn recover(&self, tickets: &[Ticket]) -> Result<Recovered> {
        operations::recover(&self.catalog, &self.surveyor, tickets)
    }

    pub fn grant(&self, archive: &str, guest: Option<PeerId>, lasting: Duration) -> Result<String> {
        grant::issue(&self.catalog, &self.keys, archive, guest, lasting)
    }

    pub fn snapshot(&self) -> Result<Snapshot> {
        view::snapshot(&self.catalog, &self.transfers.policy)
    }

    pub fn snapshot_with_history(&self, wanted: &dyn Fn(&str) -> u32) -> Result<Snapshot> {
        view::snapshot_with_history(&self.catalog, &self.transfers.policy, wanted)
    }

    pub fn report(&self, since: Time, until: Time) -> Result<Report> {
        view::report(&self.catalog, &self.transfers.policy, self.id(), since, until)
    }

    /// Moves the catalog from the home to the PostgreSQL database at `url`. Gives the number of rows.
    pub fn move_catalog(&self, url: &str) -> Result<u64> {
        let location = Location::Postgres {
            url: url.to_owned(),
            lease: self.config.lease,
            crypto: Arc::new(wire::provider()),
        };
        let target = Catalog::open(
            location,
            IfAbsent::Create,
            self.id(),
            &self.runtime,
            self.shutdown.clone(),
        )?;
        self.catalog.move_to(&target)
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
        self.membership.take_duty(duty)
    }

    /// Keeps the state of a duty for whoever has it next. False if another process has it now.
    pub fn keep_duty(&self, duty: &str, state: &impl Serialize) -> Result<bool> {
        self.membership.keep_duty(duty, state)
    }

    /// Makes all work in progress end soon, as interrupted.
    pub fn stop(&self) {
        self.shutdown.request();
        self.fleet.close();
    }

    /// Whether an auditor in this process is at work, and can write to the catalog.
    pub fn is_auditing(&self) -> bool {
        !self.is_stopping()
            && self.beaten.lock().is_some_and(|beaten| beaten.elapsed() < Duration::from_secs(30))
    }

    pub fn is_stopping(&self) -> bool {
        self.shutdown.is_under_way()
    }

    /// Such an owner can never write again, so nothing that it had begun can do harm. Open a new one.
    pub fn has_lost_its_lease(&self) -> bool {
        self.shutdown.is_fenced()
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

    /// Lets go of all that this process has claimed, and of its connections. If it dies first,
    /// the next process does this for it.
    pub fn leave(&self) {
        self.membership.leave();
        self.fleet.say_farewell();
        self.catalog.close();
    }
}
