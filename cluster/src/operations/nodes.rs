//! `node`: changes to the fleet.

use catalog::{Catalog, Entry, Tx};
use common::{Error, Fault, Named, Result, UserFault, check_name};
use decide::gate::NodePermit;
use decide::policy::Policy;
use decide::{Node, Setup};
use snapshot::{EventKind, Level};
use wire::{Address, Ticket};

use crate::gate::Gatekeeper;
use crate::survey::{Manner, Surveyor};

/// Whether the gate has a say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caution {
    /// No replica is forgotten without which a volume could not be rebuilt.
    Usual,
    Forced,
}

/// Logs `what` has happened to a node, as the rest of a sentence about it.
pub(super) fn log(tx: &mut Tx, kind: EventKind, node: &str, what: &str) -> Result<()> {
    tx.log(Entry::new(Level::Info, kind, format!("node {node:?} {what}")).node(node))?;
    tx.touch()
}

/// Adds a node, even one that does not answer just now; the reason for that is returned.
pub(crate) fn add_node(
    catalog: &Catalog,
    surveyor: &Surveyor,
    name: &str,
    ticket: &Ticket,
    provider: Option<&str>,
    setup: &Setup,
) -> Result<Option<Error>> {
    check_name(Named::Node, name)?;
    if let Some(provider) = provider {
        check_name(Named::Provider, provider)?;
    }

    let mut node = Node::new(name.to_owned(), ticket, provider.map(str::to_owned));
    node.unsurveyed = true;
    check_identity(surveyor, &node)?;

    let entered = catalog.write(|tx| {
        enter(tx, &node)?;
        let now = tx.clock();
        tx.update_node(node.id, |node| node.setup.change(setup, now))?;
        tx.node_named(name)
    })?;
    meet(
        surveyor,
        &Node {
            setup: entered.setup,
            ..node
        },
    )
}

/// Adding a node again under its name changes its address and provider.
fn enter(tx: &mut Tx, node: &Node) -> Result<()> {
    let name = &node.name;
    if tx.find_node(name)?.is_some_and(|named| named.id != node.id) {
        let message = format!("there is a node {name:?} already");
        return Err(Error::refused(message).hint("choose another name"));
    }

    let Some(mut known) = tx.node(node.id)? else {
        tx.save_node(node)?;
        return log(tx, EventKind::NodeAdded, name, "was added");
    };
    if known.name != *name && !known.nameless {
        let message = format!("that node was added already, as {:?}", known.name);
        return Err(
            Error::refused(message).hint("if it has moved, use `holdfast node set-address`")
        );
    }

    known.name = name.clone();
    known.nameless = false;
    known.address = node.address.clone();
    known.provider = node.provider.clone().or(known.provider);
    tx.save_node(&known)?;
    tx.touch()
}

/// Gives the reason if the node does not answer there.
pub(crate) fn set_address(
    catalog: &Catalog,
    surveyor: &Surveyor,
    name: &str,
    address: &Address,
) -> Result<Option<Error>> {
    let mut node = catalog.read(|tx| tx.node_named(name))?;
    node.address = address.clone();
    check_identity(surveyor, &node)?;

    catalog.write(|tx| {
        tx.update_node(node.id, |node| node.address = address.clone())?;
        log(
            tx,
            EventKind::NodeMoved,
            name,
            &format!("is now at {address}"),
        )
    })?;
    meet(surveyor, &node)
}

/// Fails if another node answers at that address.
fn check_identity(surveyor: &Surveyor, node: &Node) -> Result<()> {
    let fleet = &surveyor.fleet;
    match fleet.wait(fleet.remote(node).connect()) {
        Err(error @ wire::Error::WrongIdentity(_)) => Err(Error::node(&node.name, &error)
            .blaming(Fault::User(UserFault::Refused))
            .hint("copy the ticket again from the node that runs there")),
        _ => surveyor.shutdown.check(),
    }
}

/// Takes in what the node holds already, and gives the reason if it cannot be asked.
fn meet(surveyor: &Surveyor, node: &Node) -> Result<Option<Error>> {
    let survey = surveyor.fleet.wait(surveyor.survey(node, Manner::Listen))?;
    Ok(survey.trouble.map(|error| Error::node(&node.name, &error)))
}

/// Forgets a node, and gives the number of replicas that go with it.
pub(crate) fn remove_node(
    gatekeeper: &Gatekeeper,
    policy: &Policy,
    name: &str,
    caution: Caution,
) -> Result<usize> {
    let catalog = &gatekeeper.catalog;
    let gate = gatekeeper.open()?;
    let id = catalog.read(|tx| tx.node_named(name))?.id;
    if caution == Caution::Usual {
        gate.examine_without(id)?;
    }

    catalog.write(|tx| {
        tx.reap()?;

        // The survey may have found its real name.
        let Some(node) = tx.node(id)? else {
            return Ok(0);
        };
        let permit = match caution {
            Caution::Usual => gate.permit_to_forget(tx, &node)?,
            Caution::Forced => NodePermit::forced(id),
        };

        let inventory = tx.inventory()?;
        let held = inventory.reviews(policy).flat_map(|review| review.held);
        let replicas = held.filter(|held| held.node.id == id).count();

        tx.remove_node(permit)?;
        log(tx, EventKind::NodeRemoved, name, "was removed")?;
        Ok(replicas)
    })
}

/// Whether a put that is still running has stored something on this node.
pub(crate) fn is_receiving(catalog: &Catalog, name: &str) -> Result<bool> {
    catalog.write(|tx| {
        tx.reap()?;
        let node = tx.node_named(name)?;
        tx.is_receiving(node.id)
    })
}

/// A node that is draining gets no new replicas, and repairs move its own elsewhere.
pub(crate) fn start_draining(tx: &mut Tx, name: &str) -> Result<()> {
    let node = tx.node_named(name)?;
    tx.save_node(&Node {
        draining: true,
        ..node
    })?;
    log(tx, EventKind::NodeDraining, name, "is being drained")
}

pub(crate) fn stop_draining(tx: &mut Tx, name: &str) -> Result<()> {
    let node = tx.node_named(name)?;
    tx.save_node(&Node {
        draining: false,
        ..node
    })?;
    log(
        tx,
        EventKind::NodeDraining,
        name,
        "is no longer being drained",
    )
}
