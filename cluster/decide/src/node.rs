//! A node, as the owner knows it.

use proto::PeerId;
use serde::{Deserialize, Serialize};
use snapshot::{Epsilon, Time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub id: PeerId,
    pub name: String,
    pub address: proto::Address,
    /// `None` makes the node a provider by itself.
    pub provider: Option<String>,
    #[serde(default)]
    pub draining: bool,
    /// The name was made up by `recover`, and gives way to one found in a manifest.
    #[serde(default)]
    pub nameless: bool,
    /// It has not been listed since `recover` or `node add`, so the view is partial.
    #[serde(default)]
    pub unsurveyed: bool,
    /// Replicas there that are unknown and have no readable manifest.
    #[serde(default)]
    pub unreadable: usize,
    #[serde(default)]
    pub contact: Contact,
    /// The evidence on which a replica here was last condemned. It outlives that replica, and
    /// keeps new ones away until it is acknowledged.
    #[serde(default)]
    pub condemned: Option<Condemnation>,
    /// It was given the marks up to this serial, and was listed afterwards.
    #[serde(default)]
    pub told: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Contact {
    pub last: Option<Time>,
    pub latency_ms: Option<f64>,
    pub free_bytes: Option<u64>,
    pub append_only: bool,
    /// Why the last attempt to reach it failed.
    pub trouble: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condemnation {
    pub counts: por::Counts,
    pub epsilon: Option<Epsilon>,
}

impl Node {
    pub fn new(name: String, ticket: &proto::Ticket, provider: Option<String>) -> Node {
        Node {
            id: ticket.node,
            name,
            address: ticket.address.clone(),
            provider,
            draining: false,
            nameless: false,
            unsurveyed: false,
            unreadable: 0,
            contact: Contact::default(),
            condemned: None,
            told: 0,
        }
    }

    pub fn provider(&self) -> &str {
        self.provider.as_deref().unwrap_or(&self.name)
    }

    pub fn reachable(&self) -> bool {
        self.contact.trouble.is_none()
    }
}
