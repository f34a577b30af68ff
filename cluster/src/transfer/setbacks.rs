//! The nodes that have failed a put, and when each is worth asking again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use common::{Awaited, Error};
use decide::Node;
use wire::PeerId;

#[derive(Default)]
pub(super) struct Setbacks {
    by_node: HashMap<PeerId, Setback>,
    pub(super) last: Option<Error>,
}

struct Setback {
    name: String,
    error: Error,
    /// The node's own part in it, if it had one.
    cause: Option<wire::Error>,
    at: Instant,
    /// It is not asked again until this ends, which only trouble that may pass does.
    is_resting: bool,
    is_told: bool,
}

/// A setback that was not waited out.
pub(super) struct Untold {
    pub(super) node: PeerId,
    pub(super) message: String,
    pub(super) cause: Option<wire::Error>,
}

impl Setbacks {
    pub(super) fn add(&mut self, node: &Node, error: Error, cause: Option<wire::Error>) {
        let may_pass = cause.as_ref().is_some_and(wire::Error::may_pass);
        let was_told = self
            .by_node
            .get(&node.id)
            .is_some_and(|before| before.is_told);

        self.last = Some(error.clone());
        let setback = Setback {
            name: node.name.clone(),
            error,
            cause,
            at: Instant::now(),
            is_resting: true,
            is_told: was_told && may_pass,
        };
        self.by_node.insert(node.id, setback);
    }

    pub(super) fn clear(&mut self, node: PeerId) {
        self.by_node.remove(&node);
    }

    /// The nodes that are not to be asked just now.
    pub(super) fn excluded(&self) -> Vec<PeerId> {
        let out = self
            .by_node
            .iter()
            .filter(|(_, setback)| setback.is_resting);
        out.map(|(&node, _)| node).collect()
    }

    /// Those whose trouble may pass, but for the `holders`.
    pub(super) fn awaited(&self, holders: &[PeerId]) -> Vec<Awaited> {
        let mut awaited = Vec::new();
        for (node, setback) in &self.by_node {
            let passing = setback.cause.clone().filter(wire::Error::may_pass);
            if let Some(error) = passing.filter(|_| !holders.contains(node)) {
                awaited.push(Awaited {
                    node: setback.name.clone(),
                    error,
                });
            }
        }
        awaited
    }

    /// Lets the nodes be asked again whose trouble may have passed, if it is at least this old.
    pub(super) fn end_rests(&mut self, age: Duration) {
        for setback in self.by_node.values_mut() {
            let may_pass = setback.cause.as_ref().is_some_and(wire::Error::may_pass);
            if may_pass && setback.at.elapsed() >= age {
                setback.is_resting = false;
            }
        }
    }

    /// Gives each only once.
    pub(super) fn untold(&mut self) -> Vec<Untold> {
        let mut untold = Vec::new();
        for (&node, setback) in &mut self.by_node {
            if !std::mem::replace(&mut setback.is_told, true) {
                untold.push(Untold {
                    node,
                    message: setback.error.message.clone(),
                    cause: setback.cause.clone(),
                });
            }
        }
        untold
    }
}
