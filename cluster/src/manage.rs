//! Changes to the fleet, and orders for the auditor.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use snapshot::{Level, Order};
use wire::{Address, Ticket};

use crate::catalog::{Entry, Tx};
use crate::error::{Error, Result};
use crate::model::{Node, check_name};
use crate::owner::Owner;
use crate::survey;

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
        match self.wait(self.fleet.remote(node).connect()) {
            Err(error @ wire::Error::WrongIdentity(_)) => {
                Err(Error::failed(Error::node(&node.name, &error).message)
                    .hint("copy the ticket again from the node that runs there"))
            }
            _ => self.go_on(),
        }
    }

    /// Takes in what the node holds already, and gives the reason if it cannot be asked.
    fn meet(self: &Arc<Owner>, node: &Node) -> Result<Option<Error>> {
        Ok(self
            .wait(survey::survey(self, node))?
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
        check_name("node", name)?;
        provider.map(|provider| check_name("provider", provider)).transpose()?;
        let node = Node::new(name.to_owned(), ticket, provider.map(str::to_owned));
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
    pub fn remove_node(&self, name: &str, force: bool) -> Result<usize> {
        self.catalog.write(|tx| {
            let node = tx.node_named(name)?;
            let replicas = tx.replica_ids_on(node.id)?;
            for &replica in replicas.iter().filter(|_| !force) {
                let Some((located, _)) = tx.locate(replica)? else { continue };
                let siblings = tx.replicas_of(located.volume.id)?;
                let good = siblings.iter().filter(|(other, evidence)| {
                    other.node.id != node.id && !evidence.damaged && other.node.reachable()
                });
                if BTreeSet::from_iter(good.map(|(other, _)| other.replica.share_number())).len()
                    < located.volume.needed()
                {
                    return Err(Error::failed(format!(
                        "node {name:?} may hold the last good replica, or a share that is needed, \
                         of {}",
                        located.volume.title()
                    ))
                    .hint(format!(
                        "move its data first with `holdfast node drain {name}`, or add --force"
                    )));
                }
            }
            tx.remove_node(node.id)?;
            log(tx, "node-removed", name, "was removed").map(|()| replicas.len())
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
        for (node, survey) in nodes.iter().zip(survey::survey_all(self, &nodes)?) {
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
