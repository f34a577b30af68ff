//! Listens, and lets in the owners on the list.

use std::collections::HashMap;
use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use por::Key;
use quinn::{Endpoint, Incoming};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wire::{Farewell, Identity, Listener, PeerId, Ticket, limits};

use crate::disk::Disk;
use crate::drill::{Drill, Fault};
use crate::error::Error;
use crate::folder;
use crate::guests::Guests;
use crate::requests::{Allowance, Session, Shared};
use crate::stats::Stats;
use crate::store::{Export, Policy, Store};

/// Handshakes in progress. Past half of them, a caller must first prove its address.
const HANDSHAKES: usize = 128;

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
    pub const DISK_TIMEOUT: Duration = Duration::from_secs(10);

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

type Owners = HashMap<PeerId, Arc<Allowance>>;

impl Node {
    /// The node runs on the tokio runtime that this is awaited on.
    pub async fn start(options: Options) -> Result<Node, Error> {
        let (key, lock) = folder::open(&options.dir, options.init)?;
        let identity = Identity::new(&key);
        options
            .exports
            .iter()
            .try_for_each(|export| folder::check_export(&options.dir, export))?;
        let (dir, url, instance, id) = (
            options.dir,
            options.store,
            options.instance_credentials,
            identity.id(),
        );
        let backend = tokio::task::spawn_blocking(move || {
            folder::backend(&dir, url.as_deref(), instance, id)
        })
        .await;
        let backend = backend.map_err(|panic| {
            Error::new(
                panic.to_string(),
                "this is a bug in holdfast; please report it",
            )
        })??;
        let disk = Disk::new(
            Store::new(
                backend,
                Policy {
                    quota: options.quota,
                    append_only: options.append_only,
                    exports: options.exports,
                },
            ),
            options.disk_timeout,
        );
        let shared = Arc::new(Shared::new(
            disk,
            Drill::new(&key, options.faults),
            Guests::new(&options.allow, options.guest_rate),
        ));
        let bound = wire::listen(&identity, options.listen)
            .and_then(|listener| Ok((listener.endpoint.local_addr()?, listener)));
        let (address, listener) = bound.map_err(|error| {
            Error::new(
                format!("cannot listen on UDP {}: {error}", options.listen),
                "choose another address or port with --listen",
            )
        })?;
        let owners = options
            .allow
            .iter()
            .map(|&owner| (owner, Arc::default()))
            .collect();
        let endpoint = listener.endpoint.clone();
        tokio::spawn(accept(Arc::new(listener), shared.clone(), Arc::new(owners)));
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

    /// The room that is left, if the storage answers; otherwise why not.
    pub async fn free_bytes(&self) -> Result<Option<u64>, wire::Denial> {
        self.shared.disk.run(Store::free_bytes).await
    }

    /// Replaces the faults in force.
    pub fn set_faults(&self, faults: Vec<Fault>) {
        *self.shared.drill.write() = Arc::new(Drill::new(&self.key, faults));
    }

    /// Tells every owner that the node is stopping.
    pub async fn stop(&self) {
        self.endpoint
            .close(Farewell::Done.code(), b"the node is stopping");
        let _ = tokio::time::timeout(Duration::from_secs(1), self.endpoint.wait_idle()).await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.endpoint
            .close(Farewell::Done.code(), b"the node is stopping");
    }
}

async fn accept(listener: Arc<Listener>, shared: Arc<Shared>, owners: Arc<Owners>) {
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES));
    while let Some(incoming) = listener.endpoint.accept().await {
        if handshakes.available_permits() < HANDSHAKES / 2 && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Ok(permit) = handshakes.clone().try_acquire_owned() {
            tokio::spawn(admit(
                listener.clone(),
                incoming,
                permit,
                shared.clone(),
                owners.clone(),
            ));
        } else {
            incoming.refuse();
        }
    }
}

async fn admit(
    listener: Arc<Listener>,
    incoming: Incoming,
    handshake: OwnedSemaphorePermit,
    shared: Arc<Shared>,
    owners: Arc<Owners>,
) {
    let Ok(Ok(connection)) =
        tokio::time::timeout(2 * limits::CONNECT, listener.answer(incoming)).await
    else {
        return;
    };
    drop(handshake);
    let Some(caller) = wire::peer(&connection) else {
        return Farewell::NotAllowed.close(&connection);
    };
    let allowance = owners.get(&caller);
    match (
        allowance
            .map_or(&shared.guests.connections, |allowance| {
                &allowance.connections
            })
            .try_acquire(),
        allowance,
    ) {
        (Ok(_place), _) => {
            Session::run(shared.clone(), allowance.cloned(), caller, connection).await
        }
        (Err(_), Some(_)) => Farewell::TooManyConnections.close(&connection),
        (Err(_), None) => shared.turn_away(caller, &connection),
    }
}
