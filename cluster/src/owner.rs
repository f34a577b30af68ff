//! The front of this crate. It holds the parts of one process, and hands each function those that
//! it uses. Nothing below it knows of it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use archive::restoring::Destination;
use archive::spool::Spools;
use catalog::{Catalog, IfAbsent};
use common::{Error, Job, Observer, Patience, Result, Shutdown, Throttle};
use decide::Setup;
use decide::policy::Policy;
use serde::Serialize;
use serde::de::DeserializeOwned;
use snapshot::report::Report;
use snapshot::{Event, Incident, Order, Snapshot, Time};
use tokio::runtime::Handle;
use wire::{Address, PeerId, Stores, Ticket, Traffic};

use crate::actors::{Auditor, AuditorParts, Heartbeat};
use crate::assembly::{Credentials, assemble, postgres};
use crate::doctor::Finding;
use crate::fleet::{Fleet, Passes};
use crate::grant::Grant;
use crate::home::{Config, Home};
use crate::keys::Keys;
use crate::operations::{
    Adopt, Adopted, Caution, FullAudit, Get, Got, Listing, Put, Recovered, Remove, Removed, Repair,
    Source, Stored, VersionInfo, View,
};
use crate::survey::Surveyor;
use crate::workshop::Workshop;
use crate::{doctor, grant, operations, view};

/// One process acting for the owner. Its methods block.
pub struct Owner {
    home: Home,
    config: Config,
    workshop: Workshop,
    runtime: Handle,
    shutdown: Arc<Shutdown>,
    heartbeat: Arc<Heartbeat>,
}

impl Owner {
    /// Opens an existing home. Network work runs on `runtime`, which must have threads of its own.
    pub fn open(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        let credentials = credentials_in(&home)?;
        Owner::new(home, config, credentials, runtime, IfAbsent::Fail)
    }

    /// Makes a key, a config and a catalog.
    pub fn init(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        home.create_key()?;
        Owner::rebuild(home, config, runtime)
    }

    /// Opens a home that may hold nothing but the key.
    pub fn rebuild(home: Home, config: Config, runtime: Handle) -> Result<Arc<Owner>> {
        let credentials = credentials_in(&home)?;
        let owner = Owner::new(home, config, credentials, runtime, IfAbsent::Create)?;

        owner.home.ensure_config()?;
        Ok(owner)
    }

    /// Sets up, in the empty folder `scratch`, an owner that can do nothing but audit what is granted.
    pub fn as_guest(
        grant: &Grant,
        home: &Home,
        scratch: &Path,
        config: Config,
        runtime: Handle,
    ) -> Result<Arc<Owner>> {
        let credentials = Credentials {
            keys: grant.keys(home)?,
            passes: grant.passes(),
        };
        let config = Config {
            catalog: None,
            ..config
        };
        let owner = Owner::new(
            Home::new(scratch),
            config,
            credentials,
            runtime,
            IfAbsent::Create,
        )?;

        owner.catalog().write(|tx| grant.enter(tx))?;
        Ok(owner)
    }

    fn new(
        home: Home,
        config: Config,
        credentials: Credentials,
        runtime: Handle,
        if_absent: IfAbsent,
    ) -> Result<Arc<Owner>> {
        let shutdown = Arc::default();
        let workshop = assemble(&home, &config, credentials, &runtime, &shutdown, if_absent)?;
        Ok(Arc::new(Owner {
            home,
            config,
            workshop,
            runtime,
            shutdown,
            heartbeat: Arc::default(),
        }))
    }

    pub fn id(&self) -> PeerId {
        self.workshop.transfers.keys.identity().id()
    }

    /// Lets it reach the stores that have no node. Call it before anything else, and never for a guest.
    pub fn attach(&self, stores: Arc<dyn Stores>) {
        self.fleet().attach(stores);
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    // Archives

    /// Succeeds once at least one copy of everything is durable on a node.
    pub fn put(&self, source: Source, put: &Put, observer: &dyn Observer) -> Result<Stored> {
        let patience = Patience::new(self.config.patience);
        operations::put(
            &self.workshop,
            &self.config,
            self.job(observer).patient(&patience),
            source,
            put,
        )
    }

    pub fn adopt(&self, adopt: &Adopt, observer: &dyn Observer) -> Result<Adopted> {
        let patience = Patience::new(self.config.patience);
        operations::adopt(
            &self.workshop,
            &self.config,
            self.job(observer).patient(&patience),
            adopt,
        )
    }

    pub fn get(&self, get: &Get, to: Destination, observer: &dyn Observer) -> Result<Got> {
        let throttle = Throttle::new(&self.config.get_bandwidth);
        let patience = Patience::new(self.config.patience);
        operations::get(
            &self.workshop.transfers,
            &self.workshop.gatekeeper,
            self.job(observer).patient(&patience).throttled(&throttle),
            get,
            to,
        )
    }

    pub fn versions(&self, archive: Option<&str>, view: View) -> Result<Vec<VersionInfo>> {
        operations::versions(self.catalog(), archive, view)
    }

    pub fn files(
        &self,
        archive: &str,
        version: Option<u32>,
        observer: &dyn Observer,
    ) -> Result<Listing> {
        operations::files(
            &self.workshop.transfers,
            self.surveyor(),
            self.job(observer),
            archive,
            version,
        )
    }

    pub fn require_archive(&self, name: &str, view: View) -> Result<()> {
        operations::require_archive(self.catalog(), name, view)
    }

    pub fn catch_up(&self, only: Option<&str>, observer: &dyn Observer) -> Result<()> {
        operations::catch_up(self.catalog(), self.surveyor(), self.job(observer), only)
    }

    pub fn remove(&self, request: &Remove, observer: &dyn Observer) -> Result<Removed> {
        operations::remove(
            &self.workshop.transfers,
            &self.workshop.gatekeeper,
            self.job(observer),
            request,
        )
    }

    pub fn audit(&self, archive: Option<&str>, observer: &dyn Observer) -> Result<()> {
        operations::audit(&self.workshop, &self.config, self.job(observer), archive)
    }

    /// Checks every block. Call it after [`Owner::audit`], which shows what can be asked.
    pub fn audit_in_full(
        &self,
        archive: Option<&str>,
        observer: &dyn Observer,
    ) -> Result<FullAudit> {
        operations::full_audit(&self.workshop, &self.config, self.job(observer), archive)
    }

    pub fn repair(&self, repair: &Repair, observer: &dyn Observer) -> Result<Vec<Incident>> {
        let patience = Patience::new(self.config.patience);
        operations::repair(
            &self.workshop,
            &self.config,
            self.job(observer).patient(&patience),
            repair,
        )
    }

    pub fn is_short(&self, archive: Option<&str>) -> Result<bool> {
        operations::is_short(self.catalog(), self.policy(), archive)
    }

    // Nodes

    /// Gives the reason if the node does not answer just now. It is added all the same.
    pub fn add_node(
        &self,
        name: &str,
        ticket: &Ticket,
        provider: Option<&str>,
        setup: &Setup,
    ) -> Result<Option<Error>> {
        operations::add_node(
            self.catalog(),
            self.surveyor(),
            name,
            ticket,
            provider,
            setup,
        )
    }

    pub fn set_address(&self, name: &str, address: &Address) -> Result<Option<Error>> {
        operations::set_address(self.catalog(), self.surveyor(), name, address)
    }

    pub fn remove_node(&self, name: &str, caution: Caution) -> Result<usize> {
        operations::remove_node(&self.workshop.gatekeeper, self.policy(), name, caution)
    }

    pub fn is_receiving(&self, name: &str) -> Result<bool> {
        operations::is_receiving(self.catalog(), name)
    }

    pub fn start_draining(&self, name: &str) -> Result<()> {
        self.catalog()
            .write(|tx| operations::start_draining(tx, name))
    }

    pub fn stop_draining(&self, name: &str) -> Result<()> {
        self.catalog()
            .write(|tx| operations::stop_draining(tx, name))
    }

    pub fn order(&self, order: &Order) -> Result<()> {
        self.catalog().write(|tx| operations::order(tx, order))
    }

    pub fn recover(&self, tickets: &[Ticket]) -> Result<Recovered> {
        operations::recover(self.catalog(), self.surveyor(), tickets)
    }

    pub fn grant(&self, archive: &str, guest: Option<PeerId>, lasting: Duration) -> Result<String> {
        grant::issue(
            self.catalog(),
            &self.workshop.transfers.keys,
            archive,
            guest,
            lasting,
        )
    }

    /// Tries the catalog, the spool and every node.
    pub fn examine(&self) -> Result<Vec<Finding>> {
        doctor::examine(&self.workshop.transfers, &self.config, &self.snapshot()?)
    }

    // Views

    pub fn snapshot(&self) -> Result<Snapshot> {
        view::snapshot(self.catalog(), self.policy(), self.spools())
    }

    pub fn snapshot_with_history(&self, wanted: &dyn Fn(&str) -> u32) -> Result<Snapshot> {
        view::snapshot_with_history(self.catalog(), self.policy(), self.spools(), wanted)
    }

    pub fn report(&self, since: Time, until: Time) -> Result<Report> {
        view::report(
            self.catalog(),
            self.policy(),
            self.spools(),
            self.id(),
            since,
            until,
        )
    }

    /// The newest `most` of the events after the one numbered `last`, oldest first.
    pub fn events(&self, last: i64, most: u32) -> Result<Vec<Event>> {
        self.catalog().read(|tx| tx.events(last, most))
    }

    /// A number that changes whenever the state of the fleet does, other than by the passing of time.
    pub fn generation(&self) -> Result<i64> {
        self.catalog().read(|tx| tx.generation())
    }

    /// All that this process has exchanged with nodes.
    pub fn traffic(&self) -> Traffic {
        self.fleet().traffic()
    }

    // This process, and its catalog

    pub fn start_auditor(&self) -> Result<Auditor> {
        Auditor::start(self.auditor_parts(), self.home.dir())
    }

    /// Whether an auditor in this process is at work, and can write to the catalog.
    pub fn is_auditing(&self) -> bool {
        !self.is_stopping() && self.heartbeat.is_recent()
    }

    /// Takes sole charge of a `duty`, and gives what was last kept for it. `None` if another
    /// process has it.
    pub fn take_duty<T: DeserializeOwned + Default>(&self, duty: &str) -> Result<Option<T>> {
        self.workshop.membership.take_duty(duty)
    }

    /// Keeps the state of a duty for whoever has it next. False if another process has it now.
    pub fn keep_duty(&self, duty: &str, state: &impl Serialize) -> Result<bool> {
        self.workshop.membership.keep_duty(duty, state)
    }

    /// Moves the catalog from the home to the PostgreSQL database at `url`. Gives the number of rows.
    pub fn move_catalog(&self, url: &str) -> Result<u64> {
        let location = postgres(url, &self.config);
        let shutdown = self.shutdown.clone();
        let target = Catalog::open(
            location,
            IfAbsent::Create,
            self.id(),
            &self.runtime,
            shutdown,
        )?;
        self.catalog().move_to(&target)
    }

    /// Makes all work in progress end soon, as interrupted.
    pub fn stop(&self) {
        self.shutdown.request();
        self.fleet().close();
    }

    pub fn is_stopping(&self) -> bool {
        self.shutdown.is_under_way()
    }

    /// Such an owner can never write again, so nothing that it had begun can do harm. Open a new one.
    pub fn has_lost_its_lease(&self) -> bool {
        self.shutdown.is_fenced()
    }

    /// Lets go of all that this process has claimed, and of its connections. If it dies first,
    /// the next process does this for it.
    pub fn leave(&self) {
        self.workshop.membership.leave();
        self.fleet().say_farewell();
        self.catalog().close();
    }

    // Parts

    fn job<'a>(&'a self, observer: &'a dyn Observer) -> Job<'a> {
        Job::new(observer, &self.shutdown)
    }

    fn catalog(&self) -> &Catalog {
        &self.workshop.transfers.catalog
    }

    fn fleet(&self) -> &Fleet {
        &self.workshop.transfers.fleet
    }

    fn policy(&self) -> &Policy {
        &self.workshop.transfers.policy
    }

    fn spools(&self) -> &Spools {
        &self.workshop.transfers.spools
    }

    fn surveyor(&self) -> &Surveyor {
        &self.workshop.gatekeeper.surveyor
    }

    pub(crate) fn auditor_parts(&self) -> AuditorParts {
        AuditorParts {
            workshop: self.workshop.clone(),
            config: self.config.clone(),
            runtime: self.runtime.clone(),
            shutdown: self.shutdown.clone(),
            heartbeat: self.heartbeat.clone(),
        }
    }
}

fn credentials_in(home: &Home) -> Result<Credentials> {
    Ok(Credentials {
        keys: Keys::new(home.key()?),
        passes: Passes::new(),
    })
}
