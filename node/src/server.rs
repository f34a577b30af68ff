//! Listens, and lets in the owners on the list.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use por::Key;
use quinn::{Endpoint, Incoming};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use wire::{Export, Farewell, Identity, Listener, PeerId, Ticket, limits};

use crate::challenges::NODE_MEMORY;
use crate::disk::Disk;
use crate::drill::{Drill, Fault};
use crate::error::Error;
use crate::folder::{self, IfAbsent};
use crate::guests::Guests;
use crate::requests::{Allowance, Session, Shared};
use crate::stats::Stats;
use crate::store::{Backend, Credentials, Exports, Policy, Sharing, Store};

/// Handshakes in progress. Past half of them, a caller must first prove its address.
const HANDSHAKES: usize = 128;
/// Seldom enough to let a disk sleep.
const BETWEEN_EXPIRIES: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    pub allow: Vec<PeerId>,
    /// Whether a new node may be made in `dir`.
    pub init: bool,
    /// The most bytes to hold, for all owners together.
    pub quota: Option<u64>,
    /// Refuse to delete.
    pub append_only: bool,
    /// How long the disk may take before it is called unavailable.
    pub disk_timeout: Duration,
    pub faults: Vec<Fault>,
    /// Requests a second from all third parties together; zero lets none in.
    pub guest_rate: u32,
    /// `s3://BUCKET/PREFIX`, if the replicas are not to be in `dir`.
    pub store: Option<String>,
    /// Whether the cloud's metadata address may be asked for the store's keys.
    pub instance_credentials: bool,
    pub exports: Vec<Export>,
}

impl Options {
    pub const GUEST_RATE: u32 = 100;
    /// A disk that has spun down may take 20 s to wake.
    pub const DISK_TIMEOUT: Duration = Duration::from_secs(25);

    fn credentials(&self) -> Credentials {
        if self.instance_credentials {
            Credentials::EnvironmentOrInstance
        } else {
            Credentials::Environment
        }
    }

    /// A new or existing node in `dir`, on a free loopback port, for one owner.
    pub fn local(dir: PathBuf, owner: PeerId) -> Options {
        Options {
            dir,
            listen: SocketAddr::from(([127, 0, 0, 1], 0)),
            allow: vec![owner],
            init: true,
            quota: None,
            append_only: false,
            disk_timeout: Options::DISK_TIMEOUT,
            faults: Vec::new(),
            guest_rate: Options::GUEST_RATE,
            store: None,
            instance_credentials: false,
            exports: Vec::new(),
        }
    }
}

/// A running node. It stops when dropped.
pub struct Node {
    endpoint: Endpoint,
    address: SocketAddr,
    id: PeerId,
    key: Key,
    shared: Arc<Shared>,
    _lock: File,
}

impl Node {
    /// The node runs on the tokio runtime that this is awaited on.
    pub async fn start(options: Options) -> Result<Node, Error> {
        let if_absent = if options.init {
            IfAbsent::Create
        } else {
            IfAbsent::Fail
        };
        let (key, lock) = folder::open(&options.dir, if_absent)?;
        let identity = Identity::new(&key);

        for export in &options.exports {
            folder::check_export(&options.dir, export)?;
        }
        let backend = open_backend(&options, identity.id()).await?;
        let store = options.store.as_ref().and_then(|url| url.parse().ok());
        let policy = Policy {
            quota: options.quota,
            append_only: options.append_only,
            exports: Exports::new(
                &options.exports,
                store.as_ref(),
                Sharing::Alone,
                options.credentials(),
            ),
            sharing: Sharing::Alone,
        };

        let disk = Disk::new(Store::new(backend, policy), options.disk_timeout);
        let drill = Drill::new(&key, options.faults);
        let guests = Guests::new(&options.allow, options.guest_rate);
        let shared = Arc::new(Shared::new(disk, drill, guests, NODE_MEMORY));

        let (listener, address) = bind(&identity, options.listen)?;
        let endpoint = listener.endpoint.clone();
        let acceptor = Acceptor::new(listener, shared.clone(), &options.allow);
        tokio::spawn(Arc::new(acceptor).run());
        tokio::spawn(expire_unfinished(Arc::downgrade(&shared)));

        Ok(Node {
            endpoint,
            address,
            id: identity.id(),
            key,
            shared,
            _lock: lock,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The ticket for the address that the node listens on.
    pub fn ticket(&self) -> Ticket {
        Ticket {
            node: self.id,
            address: self.address.into(),
        }
    }

    pub fn stats(&self) -> &Stats {
        &self.shared.stats
    }

    /// The room that is left, if the storage answers; otherwise why not. It takes no longer than `deadline`.
    pub async fn free_bytes(&self, deadline: Duration) -> Result<Option<u64>, wire::Denial> {
        let disk = &self.shared.disk;
        disk.run_within(deadline.min(disk.timeout), Store::free_bytes)
            .await
    }

    /// Replaces the faults in force.
    pub fn set_faults(&self, faults: Vec<Fault>) {
        *self.shared.drill.write() = Arc::new(Drill::new(&self.key, faults));
    }

    /// Tells every owner that the node is stopping.
    pub async fn stop(&self) {
        self.close();
        let _ = timeout(Duration::from_secs(1), self.endpoint.wait_idle()).await;
    }

    fn close(&self) {
        self.endpoint
            .close(Farewell::Done.code(), b"the node is stopping");
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.close();
    }
}

async fn expire_unfinished(node: Weak<Shared>) {
    while let Some(shared) = node.upgrade() {
        if let Err(denial) = shared
            .disk
            .run_within(limits::COMMIT, Store::expire_unfinished)
            .await
        {
            tracing::warn!("cannot clear away old unfinished uploads: this node {denial}");
        }

        drop(shared);
        tokio::time::sleep(BETWEEN_EXPIRIES).await;
    }
}

async fn open_backend(options: &Options, node: PeerId) -> Result<Arc<dyn Backend>, Error> {
    let dir = options.dir.clone();
    let url = options.store.clone();
    let credentials = options.credentials();

    let open = move || folder::backend(&dir, url.as_deref(), credentials, node);
    match tokio::task::spawn_blocking(open).await {
        Ok(opened) => opened,
        Err(panic) => Err(Error::new(
            panic.to_string(),
            "this is a bug in holdfast; please report it",
        )),
    }
}

/// Gives the address too, since the system may have chosen the port.
fn bind(identity: &Identity, address: SocketAddr) -> Result<(Listener, SocketAddr), Error> {
    let failed = |error: io::Error| {
        Error::new(
            format!("cannot listen on UDP {address}: {error}"),
            "choose another address or port with --listen",
        )
    };

    let listener = wire::listen(identity, address).map_err(failed)?;
    let bound = listener.endpoint.local_addr().map_err(failed)?;
    Ok((listener, bound))
}

/// Turns incoming calls into sessions.
struct Acceptor {
    listener: Listener,
    shared: Arc<Shared>,
    owners: HashMap<PeerId, Arc<Allowance>>,
}

impl Acceptor {
    fn new(listener: Listener, shared: Arc<Shared>, allow: &[PeerId]) -> Acceptor {
        let owners = allow.iter().map(|&owner| (owner, Arc::default())).collect();
        Acceptor {
            listener,
            shared,
            owners,
        }
    }

    async fn run(self: Arc<Acceptor>) {
        let handshakes = Arc::new(Semaphore::new(HANDSHAKES));

        while let Some(incoming) = self.listener.endpoint.accept().await {
            let is_under_load = handshakes.available_permits() < HANDSHAKES / 2;
            if is_under_load && !incoming.remote_address_validated() {
                let _ = incoming.retry();
            } else if let Ok(permit) = handshakes.clone().try_acquire_owned() {
                tokio::spawn(self.clone().admit(incoming, permit));
            } else {
                incoming.refuse();
            }
        }
    }

    async fn admit(self: Arc<Acceptor>, incoming: Incoming, handshake: OwnedSemaphorePermit) {
        let answer = self.listener.answer(incoming);
        let Ok(Ok(connection)) = timeout(2 * limits::CONNECT, answer).await else {
            return;
        };
        drop(handshake);

        let Some(caller) = wire::peer(&connection) else {
            Farewell::NotAllowed.close(&connection);
            return;
        };
        let allowance = self.owners.get(&caller);
        let connections = match allowance {
            Some(allowance) => &allowance.connections,
            None => &self.shared.guests.connections,
        };

        if let Ok(_permit) = connections.try_acquire() {
            Session::run(self.shared.clone(), allowance.cloned(), caller, connection).await;
        } else if allowance.is_some() {
            Farewell::TooManyConnections.close(&connection);
        } else {
            self.shared.turn_away(caller, &connection);
        }
    }
}
