//! What one transaction has read, so that many audits in it cost a distant server only a few round trips.
//! Any write that is not known to leave it true wipes it.

use std::collections::HashMap;

use decide::evidence::Evidence;
use decide::{Located, Node};
use proto::{Id, PeerId};

#[derive(Default)]
pub(crate) struct Memo {
    /// The node in each may be older than that in `nodes`.
    pub(crate) replicas: HashMap<Id, (Located, Evidence)>,
    pub(crate) manifests: HashMap<Id, Vec<u8>>,
    pub(crate) nodes: HashMap<PeerId, Node>,
    /// The counter of watched time.
    pub(crate) watched: Option<i64>,
}

impl Memo {
    pub(crate) fn replica(&self, id: Id) -> Option<(Located, Evidence)> {
        let (mut located, evidence) = self.replicas.get(&id)?.clone();
        located.node = self.nodes.get(&located.node.id)?.clone();
        Some((located, evidence))
    }

    pub(crate) fn add_replica(&mut self, located: Located, evidence: Evidence) {
        self.nodes.insert(located.node.id, located.node.clone());
        self.replicas
            .insert(located.replica.id, (located, evidence));
    }
}
