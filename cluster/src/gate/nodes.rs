//! Whether a node can be forgotten.

use catalog::Tx;
use common::{Error, Fault, FleetFault, Result, Version};
use decide::Node;
use decide::gate::{Freshness, Hearing, NodePermit};
use decide::holdings::{Holdings, ReplicaEntry, Role, VolumeEntry};
use wire::PeerId;

use super::passage::Gate;

/// Whether something is lacking that a node which could not be asked may hold. Another home may have
/// put it there.
fn has_loose_ends(holdings: &Holdings, freshness: &Freshness, node: &Node) -> bool {
    let is_there = |one: &&ReplicaEntry| {
        !freshness.vanished.contains(&one.replica.id) && !one.evidence.is_failed()
    };
    let is_short =
        |entry: &&VolumeEntry| entry.counting().filter(is_there).count() < entry.volume.needed();
    let lacks_some = |version: &&Version| {
        holdings
            .all_holders(version)
            .is_none_or(|all| all.iter().any(is_short))
    };

    !holdings.unseen.is_empty()
        || holdings.kept().iter().any(lacks_some)
        || node.unsurveyed && holdings.in_role(Role::Stray).next().is_some()
}

impl Gate<'_> {
    /// Lists the nodes, and audits the other replicas of all that `node` holds.
    pub(crate) fn examine_without(&self, node: PeerId) -> Result<()> {
        self.exchange(|_| true)?;

        let holdings = self.parts.catalog.read(|tx| tx.all_holdings())?;
        let mut depending =
            Vec::from_iter(Hearing::depending_on(&holdings, node).into_iter().cloned());
        for entry in &mut depending {
            entry.replicas.retain(|one| one.replica.node != node);
        }
        self.prove(&depending)
    }

    /// Judges in the transaction that then forgets the node, so that what it counted on still holds.
    pub(crate) fn permit_to_forget(&self, tx: &mut Tx, node: &Node) -> Result<NodePermit> {
        let name = &node.name;
        if tx.is_receiving(node.id)? {
            return Err(Error::new(
                Fault::Conflict,
                format!("a put or a repair is storing data on node {name:?}"),
            )
            .hint(format!(
                "let it finish, and run `holdfast node drain {name}`; or add --force"
            )));
        }

        let holdings = tx.all_holdings()?;
        let freshness = self.freshness(tx)?;
        if !self.has_listed(node.id) && has_loose_ends(&holdings, &freshness, node) {
            let message = format!(
                "node {name:?} cannot be listed, and may hold the last good replica of what the \
                 others lack"
            );
            return Err(
                Error::new(FleetFault::InDoubt, message).hint("bring it back, or add --force")
            );
        }

        let hearing = Hearing {
            holdings: &holdings,
            nodes: &[],
            freshness: &freshness,
        };
        hearing.without(node.id).map_err(|entry| {
            let message = format!(
                "node {name:?} may hold the last good replica, or a share that is needed, of {}",
                entry.volume.title()
            );
            Error::new(FleetFault::InDoubt, message).hint(format!(
                "move its data first with `holdfast node drain {name}`, or add --force"
            ))
        })
    }
}
