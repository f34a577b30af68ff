//! What a key orders for the selected item, and what the operator is asked and told about it.

use snapshot::{Node, Order, State};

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

impl Request {
    fn new(order: Order, done: impl Into<String>) -> Request {
        Request {
            order,
            question: None,
            done: Notice::plain(done),
        }
    }

    fn asking(self, question: String) -> Request {
        Request {
            question: Some(question),
            ..self
        }
    }
}

/// The request, or why there is none.
pub fn request(verb: Verb, tab: Tab, item: usize, model: &Model) -> Result<Request, Notice> {
    let snapshot = &model.snapshot;
    let request = match (tab, verb) {
        (Tab::Nodes, _) => for_node(verb, &snapshot.nodes[item])?,
        (Tab::Archives, _) => for_archive(verb, &snapshot.archives[item].name)?,
        (Tab::Incidents, Verb::Acknowledge) => {
            let order = Order::AcknowledgeIncident(snapshot.incidents[item].id.clone());
            Request::new(order, "The incident is acknowledged.")
        }
        (Tab::Incidents, _) => for_archive(verb, &snapshot.incidents[item].archive)?,
        _ => return refuse("Orders are for nodes, archives and incidents."),
    };

    check_auditors(request, verb, model)
}

/// Refuses an order that no auditor is there to take, and warns of one that may have to wait.
fn check_auditors(mut request: Request, verb: Verb, model: &Model) -> Result<Request, Notice> {
    let Some(neglect) = model.neglect() else {
        return Ok(request);
    };

    match verb {
        Verb::Acknowledge => Ok(request),
        Verb::Audit | Verb::Repair if model.snapshot.auditors.is_empty() => {
            refuse("Not sent: this order needs an auditor. Start one with `holdfast run`.")
        }
        Verb::Audit | Verb::Repair | Verb::Drain => {
            let done = &request.done.text;
            request.done = Notice::warning(format!("{done} That needs an auditor, and {neglect}."));
            Ok(request)
        }
    }
}

fn refuse(why: impl Into<String>) -> Result<Request, Notice> {
    Err(Notice::warning(why))
}

fn for_node(verb: Verb, node: &Node) -> Result<Request, Notice> {
    let name = &node.name;

    match verb {
        Verb::Audit | Verb::Repair if node.replicas == 0 => {
            refuse(format!("{name} holds no replicas."))
        }
        Verb::Drain if node.draining => refuse(format!(
            "Draining already; `holdfast node drain {name} --cancel` stops it."
        )),
        Verb::Acknowledge if node.state != State::Failed => refuse(format!(
            "{name} has not failed: there is nothing to acknowledge."
        )),
        Verb::Audit => Ok(audit(Order::AuditNode(name.clone()), name)),
        Verb::Repair => Ok(rescue(node)),
        Verb::Drain => Ok(drain(node)),
        Verb::Acknowledge => Ok(acknowledge(name)),
    }
}

fn for_archive(verb: Verb, name: &str) -> Result<Request, Notice> {
    match verb {
        Verb::Audit => Ok(audit(Order::AuditArchive(name.into()), name)),
        Verb::Repair => Ok(repair(name)),
        Verb::Drain => refuse("Only a node can be drained."),
        Verb::Acknowledge => refuse("Only a node or an incident can be acknowledged."),
    }
}

fn audit(order: Order, name: &str) -> Request {
    Request::new(order, format!("Ordered an audit of {name}."))
}

fn rescue(node: &Node) -> Request {
    let name = &node.name;
    let question = format!(
        "Rescue {name}? Its {} will be written off and placed anew, by extraction if need be. \
         This cannot be taken back.",
        held(node)
    );
    let done = format!("Ordered the rescue of {name}.");

    Request::new(Order::RescueNode(name.clone()), done).asking(question)
}

fn drain(node: &Node) -> Request {
    let name = &node.name;
    let question = format!(
        "Drain {name}? Its {} will move to other nodes, and it gets no new ones.",
        held(node)
    );
    let done = format!("{name} is marked for draining.");

    Request::new(Order::Drain(name.clone()), done).asking(question)
}

fn acknowledge(name: &str) -> Request {
    let question =
        format!("Acknowledge that {name} failed? It will be trusted with new replicas again.");
    let done = format!("{name} is trusted with new replicas again.");

    Request::new(Order::AcknowledgeNode(name.into()), done).asking(question)
}

fn repair(name: &str) -> Request {
    let question = format!(
        "Repair {name} now? What it lacks will be downloaded or extracted, and uploaded again."
    );
    let done = format!("Ordered the repair of {name}.");

    Request::new(Order::RepairArchive(name.into()), done).asking(question)
}

fn held(node: &Node) -> String {
    let replicas = count(node.replicas, "replica");
    format!("{replicas} ({})", size(node.stored_bytes))
}
