//! Compares what a node holds with the catalog, which may be old, or one of several.
//!
//! A survey deletes no replica. One that the catalog does not know is imported, or reported if its
//! manifest cannot be read.

mod import;
mod listing;
mod records;

use std::sync::Arc;
use std::time::{Duration, Instant};

use catalog::Tx;
use common::{Error, Result};
use decide::Node;
use futures_util::stream;
use futures_util::stream::StreamExt;
use listing::Listing;
use tokio::time::timeout;
use wire::Id;

use crate::owner::Owner;

/// Nodes that are spoken to at once.
pub(crate) const NODES_AT_ONCE: usize = 64;
/// How long a glance waits for a node's first word, and for all the rest.
const GLANCE_GREETING: Duration = Duration::from_millis(1500);
const GLANCE: Duration = Duration::from_secs(20);

/// Whether a survey also gives the node the facts that it lacks.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Manner {
    Listen,
    /// The node is told first, and listed afterwards. So of two homes that do this at once, at least
    /// one learns what the other has done.
    Exchange,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// Why the node could not be surveyed, if it could not.
    pub(crate) trouble: Option<wire::Error>,
    /// Why it did not take the facts that it lacks.
    pub(crate) refusal: Option<wire::Error>,
    pub(crate) imported: usize,
    pub(crate) unreadable: usize,
    /// Replicas that the node should have and did not list.
    pub(crate) unlisted: Vec<Id>,
}

/// What ends a survey early.
enum Fault {
    Node(wire::Error),
    Ours(Error),
}

impl From<wire::Error> for Fault {
    fn from(error: wire::Error) -> Fault {
        Fault::Node(error)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault::Ours(error)
    }
}

type Attempt<T> = std::result::Result<T, Fault>;

/// Asks whether a node is there, and records the answer.
pub(crate) async fn greet(owner: &Arc<Owner>, node: &Node) -> Result<Option<wire::Error>> {
    let remote = owner.fleet.remote(node);
    let connected = remote.connect().await;
    let started = Instant::now();
    let greeting = match connected {
        Ok(()) => remote.hello().await,
        Err(error) => Err(error),
    };
    let latency = started.elapsed();
    owner.shutdown.check()?;

    let id = node.id;
    let record = move |tx: &mut Tx| {
        match &greeting {
            Ok(_) => tx.record_reached(id, Some(latency))?,
            Err(error) => tx.record_unreachable(id, error)?,
        }
        let Ok(welcome) = greeting else { return Ok(greeting.err()) };
        tx.update_node(id, |node| {
            node.contact.free_bytes = welcome.free_bytes;
            node.contact.append_only = welcome.append_only;
        })?;
        Ok(None)
    };
    owner.batcher.write(record).await
}

pub(crate) async fn survey(owner: &Arc<Owner>, node: &Node, manner: Manner) -> Result<Survey> {
    match greet(owner, node).await? {
        None => compare(owner, node, manner).await,
        trouble => Ok(Survey { trouble, ..Survey::default() }),
    }
}

/// Surveys several nodes side by side.
pub(crate) fn survey_all(
    owner: &Arc<Owner>,
    nodes: &[Node],
    manner: Manner,
) -> Result<Vec<Survey>> {
    let surveys = stream::iter(nodes).map(|node| survey(owner, node, manner));
    owner.fleet.wait(surveys.buffered(NODES_AT_ONCE).collect::<Vec<_>>()).into_iter().collect()
}

/// A survey of a node that is known to answer.
pub(crate) async fn compare(owner: &Arc<Owner>, node: &Node, manner: Manner) -> Result<Survey> {
    let mut survey = Survey::default();
    match compare_into(owner, node, manner, &mut survey).await {
        Ok(()) => Ok(survey),
        Err(Fault::Node(error)) => Ok(Survey { trouble: Some(error), ..survey }),
        Err(Fault::Ours(error)) => Err(error),
    }
}

async fn compare_into(
    owner: &Arc<Owner>,
    node: &Node,
    manner: Manner,
    survey: &mut Survey,
) -> Attempt<()> {
    let mut listing = Listing::take(owner, node, survey).await?;
    let mut told = None;

    if manner == Manner::Exchange {
        let telling = records::tell(owner, node, &listing).await?;
        // A node with no room for a record has none for a version either.
        let is_full = |error: &wire::Error| error.reason() == Some(wire::Reason::Full);
        told = telling.refusal.as_ref().is_none_or(is_full).then_some(telling.serial);
        survey.refusal = telling.refusal;

        // Even if it needed no telling, another process may have told it only a moment ago.
        if telling.wrote || telling.serial > node.told {
            listing = Listing::take(owner, node, survey).await?;
        }
    }
    Ok(listing.conclude(owner, node, survey, told).await?)
}

/// Takes in what other homes have done, from the nodes that answer at once. It changes nothing on
/// them, and needs no catalog that can be written unless there is news. Gives the names of the
/// nodes that answered, and whose news could not be taken in.
pub(crate) fn glance(owner: &Arc<Owner>, nodes: &[Node]) -> Vec<String> {
    if owner.keys.are_a_guests() {
        return Vec::new();
    }
    let look = async |node: &Node| {
        timeout(GLANCE_GREETING, owner.fleet.remote(node).hello()).await.ok()?.ok()?;
        let survey = timeout(GLANCE, compare(owner, node, Manner::Listen)).await;
        let is_done = matches!(survey, Ok(Ok(Survey { trouble: None, .. })));
        (!is_done).then(|| node.name.clone())
    };
    let looks = stream::iter(nodes).map(look).buffered(4 * NODES_AT_ONCE);
    owner.fleet.wait(looks.collect::<Vec<_>>()).into_iter().flatten().collect()
}
