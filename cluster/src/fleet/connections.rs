//! The connections of one process, and the runtime that drives them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use common::Awaited;
use decide::Node;
use futures_util::stream;
use futures_util::stream::StreamExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use wire::{Client, Dialer, Export, Identity, PeerId, Stores, Ticket, Traffic};

use super::remote::{Passes, Remote};

/// How many milliseconds a process waits at its end for its farewells to leave.
const FAREWELL_TICKS: u32 = 200;
const GREETINGS_AT_ONCE: usize = 64;

/// All that a connection depends on.
#[derive(PartialEq, Eq, Hash)]
struct Route {
    node: PeerId,
    address: String,
    exports: Vec<Export>,
}

pub(crate) struct Fleet {
    dialer: Arc<Dialer>,
    deadline: Duration,
    passes: Arc<Passes>,
    runtime: Handle,
    remotes: Mutex<HashMap<Route, Arc<Remote>>>,
}

impl Fleet {
    /// `runtime` must have threads of its own.
    pub(crate) fn new(
        identity: &Identity,
        deadline: Duration,
        passes: Passes,
        runtime: Handle,
    ) -> Fleet {
        Fleet {
            dialer: Arc::new(Dialer::new(identity, runtime.clone(), deadline)),
            deadline,
            passes: Arc::new(passes),
            runtime,
            remotes: Mutex::default(),
        }
    }

    pub(crate) fn attach(&self, stores: Arc<dyn Stores>) {
        self.dialer.attach(stores);
    }

    pub(crate) fn remote(&self, node: &Node) -> Arc<Remote> {
        let make = || {
            let ticket = Ticket {
                node: node.id,
                address: node.address.clone(),
            };
            let client = Arc::new(Client::with_exports(
                self.dialer.clone(),
                ticket,
                &node.setup.exports,
            ));
            Arc::new(Remote {
                client,
                deadline: self.deadline,
                passes: self.passes.clone(),
            })
        };

        let key = Route {
            node: node.id,
            address: node.address.to_string(),
            exports: node.setup.exports.clone(),
        };
        self.remotes.lock().entry(key).or_insert_with(make).clone()
    }

    /// Waits for network work. Never call this on a runtime's or an actor's thread.
    pub(crate) fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Starts network work beside the caller's own. It ends when what is returned is dropped.
    #[must_use]
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> JoinSet<()> {
        let mut task = JoinSet::new();
        task.spawn_on(work, &self.runtime);
        task
    }

    pub(crate) fn any_answers(&self, nodes: &[Node]) -> bool {
        self.greet_until_one_answers(nodes).is_ok()
    }

    /// If none does, it gives those whose trouble may pass.
    pub(crate) fn greet_until_one_answers(&self, nodes: &[Node]) -> Result<(), Vec<Awaited>> {
        let greet = async |node: &Node| {
            let error = self.remote(node).hello().await.err()?;
            Some(Awaited {
                node: node.name.clone(),
                error,
            })
        };
        let mut failures = stream::iter(nodes)
            .map(greet)
            .buffer_unordered(GREETINGS_AT_ONCE);

        self.wait(async {
            let mut awaited = Vec::new();
            while let Some(failure) = failures.next().await {
                let Some(failure) = failure else {
                    return Ok(());
                };
                if failure.error.may_pass() {
                    awaited.push(failure);
                }
            }
            Err(awaited)
        })
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.remotes
            .lock()
            .values()
            .map(|remote| remote.client.traffic())
            .sum()
    }

    /// Closes, and waits briefly until the farewells have left on the runtime's threads. A node that
    /// misses one keeps a place for this owner until the connection times out.
    pub(crate) fn say_farewell(&self) {
        let mut connected = Vec::from_iter(self.remotes.lock().values().cloned());
        connected.retain(|remote| remote.client.is_connected());

        let sent = |remote: &Arc<Remote>| remote.client.traffic().sent;
        let sent_before = Vec::from_iter(connected.iter().map(sent));
        self.close();

        for _ in 0..FAREWELL_TICKS {
            let have_left = connected
                .iter()
                .zip(&sent_before)
                .all(|(remote, &before)| sent(remote) > before);
            std::thread::sleep(Duration::from_millis(1));
            if have_left {
                break;
            }
        }
    }

    /// Ends every connection, and so every wait for a node.
    pub(crate) fn close(&self) {
        self.dialer.close();
    }
}
