//! The prover for a store with no node. It is the node's own code, run in the owner's process.

mod identity;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
pub use identity::{IfEmpty, identify};
use por::Key;
use tokio::runtime::Handle;
use tokio::sync::OnceCell;
use wire::{
    Channel, Denial, Export, PeerId, Place, Prover, Reason, Reply, Stores, Ticket, Traffic,
};

use crate::disk::Disk;
use crate::drill::Drill;
use crate::guests::Guests;
use crate::requests::{Session, Shared};
use crate::store::{
    Backend, Bucket, Credentials, Exports, Files, Policy, Rclone, Server, Sftp, Sharing, Store,
};

/// No answer comes from memory.
const NO_MEMORY: usize = 0;

#[derive(Clone)]
pub struct LocalStores {
    /// A folder in the owner's home, for notes on what is being written to buckets.
    pub notes: PathBuf,
    /// How long a store may take before it is called unavailable.
    pub timeout: Duration,
}

struct LocalProver {
    settings: LocalStores,
    store: Ticket,
    exports: Vec<Export>,
    owner: PeerId,
    /// It is tried again for as long as it fails, as for want of keys.
    opened: OnceCell<Opened>,
}

struct Opened {
    session: Session,
    store: Arc<Store>,
}

impl Stores for LocalStores {
    fn prover(&self, store: &Ticket, exports: &[Export], owner: PeerId) -> Arc<dyn Prover> {
        Arc::new(LocalProver {
            settings: self.clone(),
            store: store.clone(),
            exports: exports.to_vec(),
            owner,
            opened: OnceCell::new(),
        })
    }
}

fn backend(store: &Ticket, notes: &Path) -> io::Result<Arc<dyn Backend>> {
    let id = store.node;
    let runtime = Handle::current();

    Ok(
        match store.address.as_str().parse().map_err(io::Error::other)? {
            Place::Folder(path) => Arc::new(Files::shared(&path, id)),
            Place::Sftp(place) => Arc::new(Server::new(Sftp::new(&place, runtime), id)),
            Place::Rclone(remote) => Arc::new(Server::new(Rclone::new(&remote, runtime), id)),
            Place::Bucket(place) => {
                let notes = notes.join(id.to_string());
                Arc::new(Bucket::connect(
                    &place,
                    Credentials::EnvironmentOrFile,
                    &notes,
                    id,
                    runtime,
                )?)
            }
        },
    )
}

impl LocalProver {
    async fn open(&self) -> io::Result<Opened> {
        let ticket = self.store.clone();
        let notes = self.settings.notes.clone();
        let backend = tokio::task::spawn_blocking(move || backend(&ticket, &notes)).await??;

        let place = self.store.address.as_str().parse().ok();
        let policy = Policy {
            exports: Exports::new(
                &self.exports,
                place.as_ref(),
                Sharing::Shared,
                Credentials::EnvironmentOrFile,
            ),
            sharing: Sharing::Shared,
            ..Policy::default()
        };
        let disk = Disk::new(Store::new(backend, policy), self.settings.timeout);
        let store = disk.store.clone();

        let no_drill = Drill::new(&Key::new(wire::random()), Vec::new());
        let shared = Shared::new(disk, no_drill, Guests::new(&[], 0), NO_MEMORY);
        let session = Session::new(Arc::new(shared), Some(Arc::default()), self.owner, None);
        Ok(Opened { session, store })
    }
}

impl Prover for LocalProver {
    fn serve(self: Arc<Self>, mut channel: Channel) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            match self.opened.get_or_try_init(|| self.open()).await {
                Ok(opened) => opened.session.serve(channel).await,
                Err(error) => {
                    let denial = Denial::new(Reason::Unavailable, error);
                    let _ = channel.send(&Reply::Denied(denial), Vec::new()).await;
                }
            }
        })
    }

    fn traffic(&self) -> Traffic {
        self.opened
            .get()
            .map(|opened| opened.store.meter.traffic())
            .unwrap_or_default()
    }
}
