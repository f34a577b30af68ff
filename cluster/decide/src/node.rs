//! A node, as the owner knows it.

use std::time::Duration;

use proto::{Export, PeerId};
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
    #[serde(default, skip_serializing_if = "Setup::is_blank")]
    pub setup: Box<Setup>,
}

/// What `node add` was told beside the address. Manifests carry it, so that `recover` finds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    /// For a disk that is rotated: how long it may be absent.
    pub away: Option<Duration>,
    /// Of a store with no node.
    pub exports: Vec<Export>,
    pub made: Time,
    /// It came from a manifest, and not from this catalog's user.
    pub is_learned: bool,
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
            setup: Box::default(),
        }
    }

    pub fn provider(&self) -> &str {
        self.provider.as_deref().unwrap_or(&self.name)
    }

    pub fn reachable(&self) -> bool {
        self.contact.trouble.is_none()
    }

    /// When its time is up, if it is a rotated disk that is absent and may be.
    pub fn away_until(&self, now: Time) -> Option<Time> {
        let until = self.contact.last?.plus(self.setup.away?);
        (!self.reachable() && !self.unsurveyed && now < until).then_some(until)
    }

    pub fn is_excused(&self, now: Time) -> bool {
        self.away_until(now).is_some()
    }
}

impl Setup {
    pub fn is_blank(&self) -> bool {
        self.made == Time::default()
    }

    /// What is `given` takes the place of what was, export by export.
    pub fn change(&mut self, given: &Setup, now: Time) {
        if given.away.is_none() && given.exports.is_empty() {
            return;
        }

        self.away = given.away.or(self.away).filter(|away| !away.is_zero());
        self.exports
            .retain(|old| given.exports.iter().all(|new| new.name != old.name));
        self.exports.extend(given.exports.iter().cloned());
        self.made = now;
        self.is_learned = false;
    }

    /// A thief of the key can write a manifest, so nothing that one names may be written to.
    pub fn learn(&mut self, found: &Setup) {
        if !(self.is_blank() || self.is_learned) || found.made <= self.made {
            return;
        }

        *self = Setup {
            is_learned: true,
            ..found.clone()
        };
        for export in &mut self.exports {
            export.writable = false;
        }
    }
}
