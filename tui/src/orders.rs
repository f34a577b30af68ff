//! What a key orders for the selected item, and what the operator is asked and told about it.

use snapshot::{Order, State};

use crate::list::Tab;
use crate::model::Model;
use crate::text::{count, size};

#[derive(Clone, Copy)]
pub enum Verb {
    Audit,
    Repair,
    Drain,
    Acknowledge,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub text: String,
    pub warning: bool,
}

impl Notice {
    pub fn plain(text: impl Into<String>) -> Notice {
        Notice {
            text: text.into(),
            warning: false,
        }
    }

    pub fn warning(text: impl Into<String>) -> Notice {
        Notice {
            text: text.into(),
            warning: true,
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Request {
    pub order: Order,
    /// To be answered before the order is sent.
    pub question: Option<String>,
    /// To be shown once the feed has taken it.
    pub done: Notice,
}

fn ask(order: Order, question: Option<String>, done: String) -> Result<Request, Notice> {
    Ok(Request {
        order,
        question,
        done: Notice::plain(done),
    })
}

fn for_node(verb: Verb, node: &snapshot::Node) -> Result<Request, Notice> {
    let name = node.name.clone();
    let held = format!(
        "{} ({})",
        count(node.replicas, "replica"),
        size(node.stored_bytes)
    );
    match verb {
        Verb::Audit | Verb::Repair if node.replicas == 0 => {
            Err(Notice::warning(format!("{name} holds no replicas.")))
        }
        Verb::Audit => ask(
            Order::AuditNode(name.clone()),
            None,
            format!("Ordered an audit of {name}."),
        ),
        Verb::Repair => ask(
            Order::RescueNode(name.clone()),
            Some(format!(
                "Rescue {name}? Its {held} will be written off and placed anew, by extraction if \
                 need be. This cannot be taken back."
            )),
            format!("Ordered the rescue of {name}."),
        ),
        Verb::Drain if node.draining => Err(Notice::warning(format!(
            "Draining already; `holdfast node drain {name} --cancel` stops it."
        ))),
        Verb::Drain => ask(
            Order::Drain(name.clone()),
            Some(format!(
                "Drain {name}? Its {held} will move to other nodes, and it gets no new ones."
            )),
            format!("{name} is marked for draining."),
        ),
        Verb::Acknowledge if node.state != State::Failed => Err(Notice::warning(format!(
            "{name} has not failed: there is nothing to acknowledge."
        ))),
        Verb::Acknowledge => ask(
            Order::AcknowledgeNode(name.clone()),
            Some(format!(
                "Acknowledge that {name} failed? It will be trusted with new replicas again."
            )),
            format!("{name} is trusted with new replicas again."),
        ),
    }
}

fn for_archive(verb: Verb, name: &str) -> Result<Request, Notice> {
    match verb {
        Verb::Audit => ask(
            Order::AuditArchive(name.into()),
            None,
            format!("Ordered an audit of {name}."),
        ),
        Verb::Repair => ask(
            Order::RepairArchive(name.into()),
            Some(format!(
                "Repair {name} now? What it lacks will be downloaded or extracted, and uploaded \
                 again."
            )),
            format!("Ordered the repair of {name}."),
        ),
        Verb::Drain => Err(Notice::warning("Only a node can be drained.")),
        Verb::Acknowledge => Err(Notice::warning(
            "Only a node or an incident can be acknowledged.",
        )),
    }
}

/// The request, or why there is none.
pub fn request(verb: Verb, tab: Tab, item: usize, model: &Model) -> Result<Request, Notice> {
    let snapshot = &model.snapshot;
    let mut request = match (tab, verb) {
        (Tab::Nodes, _) => for_node(verb, &snapshot.nodes[item]),
        (Tab::Archives, _) => for_archive(verb, &snapshot.archives[item].name),
        (Tab::Incidents, Verb::Acknowledge) => {
            let order = Order::AcknowledgeIncident(snapshot.incidents[item].id.clone());
            ask(order, None, "The incident is acknowledged.".into())
        }
        (Tab::Incidents, _) => for_archive(verb, &snapshot.incidents[item].archive),
        _ => Err(Notice::warning(
            "Orders are for nodes, archives and incidents.",
        )),
    }?;
    match (verb, model.neglect()) {
        (Verb::Acknowledge, _) | (_, None) => {}
        (Verb::Audit | Verb::Repair, _) if snapshot.auditors.is_empty() => {
            return Err(Notice::warning(
                "Not sent: this order needs an auditor. Start one with `holdfast run`.",
            ));
        }
        (_, Some(neglect)) => {
            request.done = Notice::warning(format!(
                "{} That needs an auditor, and {neglect}.",
                request.done.text
            ));
        }
    }
    Ok(request)
}
