//! The connections of one process.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use decide::Node;
use parking_lot::Mutex;
use wire::{Client, Dialer, PeerId, Ticket, Traffic};

use super::remote::{Passes, Remote};

/// The connections of one process.
pub(crate) struct Fleet {
    dialer: Arc<Dialer>,
    deadline: Duration,
    passes: Arc<Passes>,
    remotes: Mutex<HashMap<(PeerId, String), Arc<Remote>>>,
}

impl Fleet {
    pub(crate) fn new(dialer: Dialer, deadline: Duration, passes: Passes) -> Fleet {
        Fleet {
            dialer: Arc::new(dialer),
            deadline,
            passes: Arc::new(passes),
            remotes: Mutex::default(),
        }
    }

    pub(crate) fn remote(&self, node: &Node) -> Arc<Remote> {
        let make = || {
            let client = Client::new(
                self.dialer.clone(),
                Ticket { node: node.id, address: node.address.clone() },
            );
            Arc::new(Remote { client, deadline: self.deadline, passes: self.passes.clone() })
        };
        self.remotes.lock().entry((node.id, node.address.to_string())).or_insert_with(make).clone()
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.remotes.lock().values().map(|remote| remote.client.traffic()).sum()
    }

    /// Closes, and waits briefly until the farewells have left on the runtime's threads. A node that
    /// misses one keeps a place for this owner until the connection times out.
    pub(crate) fn part(&self) {
        let connected = Vec::from_iter(
            self.remotes.lock().values().filter(|remote| remote.client.is_connected()).cloned(),
        );
        let sent = Vec::from_iter(connected.iter().map(|remote| remote.client.traffic().sent));
        self.close();
        for _ in 0..200 {
            let gone = connected
                .iter()
                .zip(&sent)
                .all(|(remote, &before)| remote.client.traffic().sent > before);
            std::thread::sleep(Duration::from_millis(1));
            if gone {
                break;
            }
        }
    }

    /// Ends every connection, and so every wait for a node.
    pub(crate) fn close(&self) {
        self.dialer.close();
    }
}
