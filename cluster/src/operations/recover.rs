//! `recover`: rebuilds the catalog from the manifests on the nodes.

use catalog::{Catalog, Tx};
use common::Result;
use decide::Node;
use serde::Serialize;
use wire::Ticket;

use crate::survey::{Manner, Surveyor};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Recovered {
    pub replicas: usize,
    /// Replicas whose manifests are all damaged. They are left as they are.
    pub unreadable: usize,
    /// Why some nodes could not be asked. They are asked again by `audit`, `repair` and `run`.
    pub unreachable: Vec<String>,
}

/// It can be run again with more `tickets`.
pub(crate) fn recover(
    catalog: &Catalog,
    surveyor: &Surveyor,
    tickets: &[Ticket],
) -> Result<Recovered> {
    let nodes = catalog.write(|tx| {
        for ticket in tickets {
            enter(tx, ticket)?;
        }
        tx.touch()?;
        tx.nodes()
    })?;
    let surveys = surveyor.survey_all(&nodes, Manner::Listen)?;

    let mut recovered = Recovered::default();
    for (node, survey) in nodes.iter().zip(surveys) {
        recovered.replicas += survey.imported;
        recovered.unreadable += survey.unreadable;
        if let Some(error) = survey.trouble {
            let why = format!("the node at {} {error}; {}", node.address, error.hint());
            recovered.unreachable.push(why);
        }
    }
    Ok(recovered)
}

/// A new node is named after its id, until a manifest tells its real name.
fn enter(tx: &mut Tx, ticket: &Ticket) -> Result<()> {
    let name = format!("node-{}", &ticket.node.to_string()[3..11]);
    let unknown = Node {
        nameless: true,
        ..Node::new(name, ticket, None)
    };

    let mut node = tx.node(ticket.node)?.unwrap_or(unknown);
    node.address = ticket.address.clone();
    node.unsurveyed = true;
    tx.save_node(&node)
}
