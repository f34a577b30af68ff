//! Greets nodes, and compares what they hold with the catalog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use catalog::{Batcher, Tx};
use common::{Result, Shutdown};
use decide::Node;
use futures_util::stream;
use futures_util::stream::StreamExt;
use tokio::time::timeout;
use wire::Reason;

use super::listing::Listing;
use super::outcome::{Attempt, Stop, Survey};
use super::records;
use crate::fleet::Fleet;
use crate::home::RescueFolder;
use crate::keys::Keys;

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

#[derive(Clone)]
pub(crate) struct Surveyor {
    pub(crate) catalog: Batcher,
    pub(crate) keys: Arc<Keys>,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) rescue: RescueFolder,
    pub(crate) shutdown: Arc<Shutdown>,
}

impl Surveyor {
    /// Asks whether a node is there, records the answer, and gives the reason if it is not.
    pub(crate) async fn greet(&self, node: &Node) -> Result<Option<wire::Error>> {
        let remote = self.fleet.remote(node);
        let connected = remote.connect().await;

        let started = Instant::now();
        let greeting = match connected {
            Ok(()) => remote.hello().await,
            Err(error) => Err(error),
        };
        let latency = started.elapsed();
        self.shutdown.check()?;

        let id = node.id;
        let record = move |tx: &mut Tx| match greeting {
            Ok(welcome) => {
                tx.record_reached(id, Some(latency))?;
                tx.update_node(id, |node| {
                    node.contact.free_bytes = welcome.free_bytes;
                    node.contact.append_only = welcome.append_only;
                })?;
                Ok(None)
            }
            Err(error) => {
                tx.record_unreachable(id, &error)?;
                Ok(Some(error))
            }
        };
        self.catalog.write(record).await
    }

    pub(crate) async fn survey(&self, node: &Node, manner: Manner) -> Result<Survey> {
        match self.greet(node).await? {
            None => self.compare(node, manner).await,
            trouble => Ok(Survey {
                trouble,
                ..Survey::default()
            }),
        }
    }

    /// Surveys several nodes side by side.
    pub(crate) fn survey_all(&self, nodes: &[Node], manner: Manner) -> Result<Vec<Survey>> {
        let surveys = stream::iter(nodes).map(|node| self.survey(node, manner));
        let surveys: Vec<_> = self.fleet.wait(surveys.buffered(NODES_AT_ONCE).collect());
        surveys.into_iter().collect()
    }

    /// A survey of a node that is known to answer.
    pub(crate) async fn compare(&self, node: &Node, manner: Manner) -> Result<Survey> {
        let mut survey = Survey::default();
        match self.compare_into(node, manner, &mut survey).await {
            Ok(()) => Ok(survey),
            Err(Stop::Node(error)) => Ok(Survey {
                trouble: Some(error),
                ..survey
            }),
            Err(Stop::Ours(error)) => Err(error),
        }
    }

    async fn compare_into(&self, node: &Node, manner: Manner, survey: &mut Survey) -> Attempt<()> {
        let Surveyor {
            catalog,
            keys,
            fleet,
            rescue,
            ..
        } = self;
        let mut listing = Listing::take(catalog, keys, fleet, node, survey).await?;
        let mut told = None;

        if manner == Manner::Exchange {
            let remote = fleet.remote(node);
            let telling = records::tell(catalog, keys, &remote, node.id, &listing.shelves).await?;

            // A node with no room for a record has none for a version either.
            let is_full = |error: &wire::Error| error.reason() == Some(Reason::Full);
            told = telling
                .refusal
                .as_ref()
                .is_none_or(is_full)
                .then_some(telling.serial);
            survey.refusal = telling.refusal;

            // Even if it needed no telling, another process may have told it only a moment ago.
            if telling.wrote || telling.serial > node.told {
                listing = Listing::take(catalog, keys, fleet, node, survey).await?;
            }
        }
        Ok(listing
            .conclude(catalog, rescue, node.id, survey, told)
            .await?)
    }

    /// Takes in what other homes have done, from the nodes that answer at once. It changes nothing on
    /// them, and needs no catalog that can be written unless there is news. Gives the names of the
    /// nodes that answered, and whose news could not be taken in.
    pub(crate) fn glance(&self, nodes: &[Node]) -> Vec<String> {
        if self.keys.are_a_guests() {
            return Vec::new();
        }

        let look = async |node: &Node| {
            timeout(GLANCE_GREETING, self.fleet.remote(node).hello())
                .await
                .ok()?
                .ok()?;
            let survey = timeout(GLANCE, self.compare(node, Manner::Listen)).await;
            let is_done = matches!(survey, Ok(Ok(Survey { trouble: None, .. })));
            (!is_done).then(|| node.name.clone())
        };
        let looks = stream::iter(nodes).map(look).buffered(4 * NODES_AT_ONCE);
        self.fleet
            .wait(looks.collect::<Vec<_>>())
            .into_iter()
            .flatten()
            .collect()
    }
}
