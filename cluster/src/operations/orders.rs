//! What an operator asks for from the console.

use catalog::Tx;
use common::Result;
use decide::Node;
use snapshot::{EventKind, Order};

use super::nodes::{log, start_draining};

/// Does what can be done in the catalog, and leaves the rest for the running auditor.
pub(crate) fn order(tx: &mut Tx, order: &Order) -> Result<()> {
    match order {
        Order::Drain(name) => start_draining(tx, name),
        Order::AcknowledgeIncident(id) => tx.acknowledge_incident(id),
        Order::AcknowledgeNode(name) => trust_again(tx, name),
        Order::RescueNode(name) => {
            write_off_replicas(tx, name)?;
            tx.post_order(order)
        }
        Order::AuditNode(_) | Order::AuditArchive(_) | Order::RepairArchive(_) => {
            tx.post_order(order)
        }
    }
}

fn trust_again(tx: &mut Tx, name: &str) -> Result<()> {
    let node = tx.node_named(name)?;
    tx.save_node(&Node {
        condemned: None,
        ..node
    })?;
    log(
        tx,
        EventKind::Acknowledged,
        name,
        "is trusted with new replicas again",
    )
}

fn write_off_replicas(tx: &mut Tx, name: &str) -> Result<()> {
    let node = tx.node_named(name)?;
    for replica in tx.replica_ids_on(node.id)? {
        tx.update_evidence(replica, |evidence| evidence.written_off = true)?;
    }
    log(
        tx,
        EventKind::RescueOrdered,
        name,
        "is to have all its replicas placed anew",
    )
}
