//! Changes to the fleet, and orders for the auditor.

use std::sync::Arc;

use catalog::{Entry, Tx};
use common::{Error, Named, Result, check_name};
use decide::Node;
use decide::gate::NodePermit;
use serde::Serialize;
use snapshot::{Level, Order};
use wire::{Address, Ticket};

use crate::owner::Owner;
use crate::survey::Manner;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Recovered {
    pub replicas: usize,
    /// Replicas whose manifests are all damaged. They are left as they are.
    pub unreadable: usize,
    /// Why some nodes could not be asked. They are asked again by `audit`, `repair` and `run`.
    pub unreachable: Vec<String>,
}

fn log(tx: &mut Tx, kind: &str, node: &str, what: &str) -> Result<()> {
    tx.log(Entry::new(Level::Info, kind, format!("node {node:?} {what}")).node(node))?;
    tx.touch()
}

impl Owner {
    /// Fails if another node answers at that address.
    fn check_identity(&self, node: &Node) -> Result<()> {
        match self.fleet.wait(self.fleet.remote(node).connect()) {
            Err(error @ wire::Error::WrongIdentity(_)) => {
                Err(Error::failed(Error::node(&node.name, &error).message)
                    .hint("copy the ticket again from the node that runs there"))
            }
            _ => self.shutdown.check(),
        }
    }

    /// Takes in what the node holds already, and gives the reason if it cannot be asked.
    fn meet(self: &Arc<Owner>, node: &Node) -> Result<Option<Error>> {
        Ok(self
            .fleet
            .wait(self.surveyor.survey(node, Manner::Listen))?
            .trouble
            .map(|error| Error::node(&node.name, &error)))
    }

    /// Adds a node, even one that does not answer just now; the reason for that is returned.
    pub fn add_node(
        self: &Arc<Owner>,
        name: &str,
        ticket: &Ticket,
        provider: Option<&str>,
    ) -> Result<Option<Error>> {
        check_name(Named::Node, name)?;
        provider.map(|provider| check_name(Named::Provider, provider)).transpose()?;
        let node = Node::new(name.to_owned(), ticket, provider.map(str::to_owned));
        let node = Node { unsurveyed: true, ..node };
        self.check_identity(&node)?;
        self.catalog.write(|tx| match (tx.find_node(name)?, tx.node(node.id)?) {
            (Some(named), _) if named.id != node.id => {
                Err(Error::failed(format!("there is a node {name:?} already"))
                    .hint("choose another name"))
            }
            (_, Some(known)) if known.name != name && !known.nameless => {
                Err(Error::failed(format!("that node was added already, as {:?}", known.name))
                    .hint("if it has moved, use `holdfast node set-address`"))
            }
            (_, Some(known)) => {
                let provider = node.provider.clone().or(known.provider.clone());
                tx.save_node(&Node {
                    name: node.name.clone(),
                    address: node.address.clone(),
                    provider,
                    nameless: false,
                    ..known
                })?;
                tx.touch()
            }
            (_, None) => {
                tx.save_node(&node).and_then(|()| log(tx, "node-added", name, "was added"))
            }
        })?;
        self.meet(&node)
    }

    pub fn set_address(self: &Arc<Owner>, name: &str, address: &Address) -> Result<Option<Error>> {
        let node =
            Node { address: address.clone(), ..self.catalog.read(|tx| tx.node_named(name))? };
        self.check_identity(&node)?;
        self.catalog.write(|tx| {
            tx.update_node(node.id, |node| node.address = address.clone())?;
            log(tx, "node-moved", name, &format!("is now at {address}"))
        })?;
        self.meet(&node)
    }

    /// Forgets a node, and gives the number of replicas that go with it. Unless `force`d, it
    /// refuses to forget a replica without which a volume could not be rebuilt.
    pub fn remove_node(self: &Arc<Owner>, name: &str, force: bool) -> Result<usize> {
        let gate = self.gatekeeper.open()?;
        let id = self.catalog.read(|tx| tx.node_named(name))?.id;
        if !force {
            gate.examine_without(id)?;
        }

        self.catalog.write(|tx| {
            tx.reap()?;
            // The survey may have found its real name.
            let Some(node) = tx.node(id)? else { return Ok(0) };
            let permit =
                if force { NodePermit::forced(id) } else { gate.permit_to_forget(tx, &node)? };

            let inventory = tx.inventory()?;
            let held = inventory.reviews(&self.config.policy()).flat_map(|review| review.held);
            let replicas = held.filter(|held| held.node.id == id).count();

            tx.remove_node(permit)?;
            log(tx, "node-removed", name, "was removed")?;
            Ok(replicas)
        })
    }

    /// Whether a put that is still running has stored something on this node.
    pub fn is_receiving(&self, name: &str) -> Result<bool> {
        self.catalog.write(|tx| {
            tx.reap()?;
            let node = tx.node_named(name)?;
            tx.is_receiving(node.id)
        })
    }

    /// A node that is draining gets no new replicas, and repairs move its own elsewhere.
    pub fn set_draining(&self, name: &str, draining: bool) -> Result<()> {
        self.catalog.write(|tx| {
            let node = tx.node_named(name)?;
            tx.save_node(&Node { draining, ..node })?;
            log(
                tx,
                "node-draining",
                name,
                if draining { "is being drained" } else { "is no longer being drained" },
            )
        })
    }

    /// Does what can be done in the catalog, and leaves the rest for the running auditor.
    pub fn order(&self, order: &Order) -> Result<()> {
        match order {
            Order::Drain(name) => self.set_draining(name, true),
            Order::AcknowledgeIncident(id) => self.catalog.write(|tx| tx.acknowledge_incident(id)),
            Order::AcknowledgeNode(name) => self.catalog.write(|tx| {
                let node = tx.node_named(name)?;
                tx.save_node(&Node { condemned: None, ..node })?;
                log(tx, "acknowledged", name, "is trusted with new replicas again")
            }),
            Order::RescueNode(name) => self.catalog.write(|tx| {
                let node = tx.node_named(name)?;
                for replica in tx.replica_ids_on(node.id)? {
                    tx.update_evidence(replica, |evidence| evidence.written_off = true)?;
                }
                log(tx, "rescue-ordered", name, "is to have all its replicas placed anew")
                    .and_then(|()| tx.post_order(order))
            }),
            Order::AuditNode(_) | Order::AuditArchive(_) | Order::RepairArchive(_) => {
                self.catalog.write(|tx| tx.post_order(order))
            }
        }
    }

    /// Rebuilds the catalog from the manifests on these nodes. It can be run again with more.
    pub fn recover(self: &Arc<Owner>, tickets: &[Ticket]) -> Result<Recovered> {
        let nodes = self.catalog.write(|tx| {
            for ticket in tickets {
                let name = format!("node-{}", &ticket.node.to_string()[3..11]);
                let node = tx
                    .node(ticket.node)?
                    .unwrap_or(Node { nameless: true, ..Node::new(name, ticket, None) });
                tx.save_node(&Node { address: ticket.address.clone(), unsurveyed: true, ..node })?;
            }
            tx.touch().and_then(|()| tx.nodes())
        })?;
        let mut recovered = Recovered::default();
        for (node, survey) in nodes.iter().zip(self.surveyor.survey_all(&nodes, Manner::Listen)?) {
            recovered.replicas += survey.imported;
            recovered.unreadable += survey.unreadable;
            recovered.unreachable.extend(
                survey
                    .trouble
                    .map(|error| format!("the node at {} {error}; {}", node.address, error.hint())),
            );
        }
        Ok(recovered)
    }
}
