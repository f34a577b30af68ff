//! Which node gets a new replica.

use std::collections::{HashMap, HashSet};

use proto::PeerId;

use crate::node::Node;

/// What speaks against a node, weightiest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks<'a> {
    is_unreachable: bool,
    is_full: bool,
    was_condemned: bool,
    /// Replicas of the volume that its provider has already.
    siblings: usize,
    /// The share of its room that would be used, in units of 2⁻⁶⁴.
    fullness: u128,
    name: &'a str,
}

/// Chooses among the `nodes` that are not `excluded`, for a replica of `bytes` whose siblings are
/// on `holders`. A node that looks full, away or untrustworthy comes last rather than never: what
/// is known about it may be old, and the upload and the first round will tell.
pub fn choose<'a>(
    nodes: &'a [Node],
    holders: &[PeerId],
    excluded: &[PeerId],
    stored: &HashMap<PeerId, u64>,
    bytes: u64,
) -> Option<&'a Node> {
    let providers: Vec<&str> = nodes
        .iter()
        .filter(|node| holders.contains(&node.id))
        .map(Node::provider)
        .collect();
    let closed: HashSet<&PeerId> = holders.iter().chain(excluded).collect();
    let open = |node: &&Node| !node.draining && !closed.contains(&node.id);

    nodes.iter().filter(open).min_by_key(|node| {
        let used = stored.get(&node.id).copied().unwrap_or(0);
        let free = node.contact.free_bytes.unwrap_or(u64::MAX / 2);
        let fullness = (u128::from(used + bytes) << 64) / (u128::from(used) + u128::from(free) + 1);
        let siblings = providers
            .iter()
            .filter(|&&provider| provider == node.provider())
            .count();

        Drawbacks {
            is_unreachable: !node.reachable(),
            is_full: free < bytes,
            was_condemned: node.condemned.is_some(),
            siblings,
            fullness,
            name: &node.name,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn prefers_another_provider_then_more_room_and_never_a_holder() {
        let mut nodes = [node(0, "x"), node(1, "x"), node(2, "y"), node(3, "y")];
        let holders = [nodes[0].id];
        let stored = HashMap::from([(nodes[2].id, 500), (nodes[3].id, 100)]);
        let chosen = |nodes: &[Node]| {
            choose(nodes, &holders, &[], &stored, 10).map(|node| node.name.clone())
        };

        assert_eq!(chosen(&nodes).unwrap(), "n3");
        nodes[3].contact.free_bytes = Some(9);
        assert_eq!(chosen(&nodes).unwrap(), "n2");
        nodes[2].draining = true;
        assert_eq!(chosen(&nodes).unwrap(), "n1");
        assert_eq!(choose(&nodes[..1], &holders, &[], &stored, 10), None);
    }
}
