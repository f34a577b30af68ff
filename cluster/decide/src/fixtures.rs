//! Records for tests.

use por::{Digest, Geometry, Key, Scheme};
use proto::{Id, PeerId, Ticket};

use crate::keeping::Way;
use crate::node::Node;
use crate::volume::Volume;

/// A node with room for a thousand bytes.
pub(crate) fn node(number: u8, provider: &str) -> Node {
    let ticket = Ticket {
        node: PeerId([number; 32]),
        address: "127.0.0.1:1".parse().unwrap(),
    };
    let mut node = Node::new(format!("n{number}"), &ticket, Some(provider.into()));
    node.contact.free_bytes = Some(1000);
    node
}

/// A gibibyte under `sw`.
pub(crate) fn volume(number: u8, copies: u8) -> Volume {
    Volume {
        id: Id([number; 16]),
        archive: "a".into(),
        number: number.into(),
        geometry: Geometry::new(1 << 30),
        hash: Digest::from(&Key::new([0; 32]).hasher()),
        scheme: Scheme::SW,
        copies,
        way: Way::Copies,
        stands_for: Vec::new(),
        generation: 0,
        padding: 0,
        is_index: false,
        merged: None,
    }
}
