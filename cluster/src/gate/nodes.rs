//! Whether a node can be forgotten.

use wire::PeerId;

use super::Gate;
use crate::catalog::Tx;
use crate::decide::gate::{Hearing, NodePermit};
use crate::decide::holdings::{Holdings, Role};
use crate::error::{Error, Result};
use crate::model::Node;

/// Whether something that is known points to something that is not.
fn has_loose_ends(holdings: &Holdings) -> bool {
    !holdings.unseen.is_empty()
        || holdings.in_role(Role::Stray).next().is_some()
        || holdings.kept().iter().any(|version| !holdings.has_all_of(version))
}

impl Gate<'_> {
    /// Lists the nodes, and audits the other replicas of all that `node` holds.
    pub(crate) fn examine_without(&self, node: PeerId) -> Result<()> {
        self.exchange(|_| true)?;

        let holdings = self.owner.catalog.read(|tx| tx.all_holdings())?;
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
            return Err(Error::failed(format!(
                "a put or a repair is storing data on node {name:?}"
            ))
            .hint(format!("let it finish, and run `holdfast node drain {name}`; or add --force")));
        }

        let holdings = tx.all_holdings()?;
        if node.unsurveyed && has_loose_ends(&holdings) {
            let message = format!(
                "node {name:?} has never been listed, and may hold the last good replica of what \
                 the others lack"
            );
            return Err(Error::failed(message).hint("bring it back, or add --force"));
        }

        let freshness = self.freshness(tx);
        let hearing = Hearing { holdings: &holdings, nodes: &[], freshness: &freshness };
        hearing.without(node.id).map_err(|entry| {
            let message = format!(
                "node {name:?} may hold the last good replica, or a share that is needed, of {}",
                entry.volume.title()
            );
            Error::failed(message).hint(format!(
                "move its data first with `holdfast node drain {name}`, or add --force"
            ))
        })
    }
}
