//! Metrics in the OpenMetrics text format.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use snapshot::{
    Archive, ArchiveState, Auditor, Incident, Node, Outcome, Replica, Snapshot, Standing, State,
    Time,
};

/// A larger fleet has no series for each replica.
const MOST_REPLICAS: usize = 5000;

type Labels = Vec<(&'static str, String)>;

/// One scrape's worth of metrics.
pub struct Page(Registry);

impl Default for Page {
    fn default() -> Page {
        Page(Registry::with_prefix("holdfast"))
    }
}

/// The encoder escapes the value.
fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.to_owned())
}

fn seconds(time: Time) -> f64 {
    time.0 as f64 / 1000.0
}

fn node_labels(node: &Node) -> Labels {
    vec![label("node", &node.name), label("provider", &node.provider)]
}

fn count_in_state(state: &str, members: impl Iterator) -> (Labels, f64) {
    (vec![label("state", state)], members.count() as f64)
}

impl Page {
    fn series(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, value) in series {
            family.get_or_create(&labels).set(value);
        }

        self.0.register(name, help, family);
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.0.register(name, help, ConstGauge::new(value));
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.0);
        text
    }

    /// A node for which `value` gives nothing has no series.
    fn per_node(
        &mut self,
        nodes: &[Node],
        name: &str,
        help: &str,
        value: fn(&Node) -> Option<f64>,
    ) {
        let series = nodes
            .iter()
            .filter_map(|node| Some((node_labels(node), value(node)?)));
        self.series(name, help, series);
    }

    fn node_states(&mut self, nodes: &[Node]) {
        let mut series = Vec::new();
        for node in nodes {
            for &state in State::ALL {
                let mut labels = node_labels(node);
                labels.push(label("state", state.word()));
                series.push((labels, f64::from(node.state == state)));
            }
        }

        self.series("node_state", "1 for the state that a node is in", series);
    }

    fn node_audits(&mut self, nodes: &[Node]) {
        self.per_node(
            nodes,
            "node_epsilon",
            "Estimated share of challenges that the node's worst replica fails",
            |node| Some(node.epsilon?.estimate),
        );
        self.per_node(
            nodes,
            "node_epsilon_lower",
            "Lower end of the 95% confidence sequence",
            |node| Some(node.epsilon?.lower),
        );
        self.per_node(
            nodes,
            "node_epsilon_upper",
            "Upper end of the 95% confidence sequence",
            |node| Some(node.epsilon?.upper),
        );
        self.per_node(
            nodes,
            "node_epsilon_limit",
            "Largest share at which extraction is guaranteed",
            |node| Some(node.epsilon?.limit),
        );

        self.per_node(
            nodes,
            "node_challenges",
            "Challenges counted for the node's present replicas",
            |node| Some(node.challenges as f64),
        );
        self.per_node(
            nodes,
            "node_failures",
            "Those of them that failed",
            |node| Some(node.failures as f64),
        );
    }

    fn node_storage(&mut self, nodes: &[Node]) {
        self.per_node(nodes, "node_replicas", "Replicas on the node", |node| {
            Some(node.replicas as f64)
        });
        self.per_node(
            nodes,
            "node_stored_bytes",
            "Size of those replicas",
            |node| Some(node.stored_bytes as f64),
        );
        self.per_node(
            nodes,
            "node_free_bytes",
            "Room that the node last said it has",
            |node| node.free_bytes.map(|bytes| bytes as f64),
        );
    }

    fn node_contact(&mut self, nodes: &[Node]) {
        self.per_node(
            nodes,
            "node_away",
            "1 while a rotated disk is absent, and may be",
            |node| Some(f64::from(node.away_until.is_some())),
        );
        self.per_node(
            nodes,
            "node_latency_seconds",
            "Time for the node's latest answer",
            |node| node.latency_ms.map(|ms| ms / 1000.0),
        );
        self.per_node(
            nodes,
            "node_last_contact_timestamp_seconds",
            "When the node last answered",
            |node| node.last_contact.map(seconds),
        );
    }

    fn archives(&mut self, archives: &[Archive]) {
        let states = archives.iter().map(|archive| {
            let name = label("archive", &archive.name);
            let state = label("state", archive.state.word());
            (vec![name, state], 1.0)
        });
        self.series(
            "archive_state",
            "1, labelled with the state that an archive is in",
            states,
        );

        let sizes = archives
            .iter()
            .map(|archive| (vec![label("archive", &archive.name)], archive.bytes as f64));
        self.series(
            "archive_bytes",
            "Size of an archive's newest version",
            sizes,
        );

        let volumes = archives.iter().map(|archive| {
            (
                vec![label("archive", &archive.name)],
                archive.volumes as f64,
            )
        });
        self.series(
            "archive_volumes",
            "Volumes of an archive that are audited",
            volumes,
        );

        let counts = ArchiveState::ALL.iter().map(|&state| {
            let members = archives.iter().filter(|archive| archive.state == state);
            count_in_state(state.word(), members)
        });
        self.series("archives", "Archives in each state", counts);

        let awaiting = ArchiveState::ALL.iter().map(|&state| {
            let members = archives
                .iter()
                .filter(|archive| archive.state == state && archive.awaits_a_disk);
            count_in_state(state.word(), members)
        });
        self.series(
            "archives_awaiting_a_disk",
            "Those of them that only a rotated disk's absence keeps there",
            awaiting,
        );
    }

    fn recency(&mut self, archives: &[Archive]) {
        let per_archive = |value: fn(&Archive) -> Option<f64>| {
            archives.iter().filter_map(move |archive| {
                Some((vec![label("archive", &archive.name)], value(archive)?))
            })
        };

        self.series(
            "archive_stale",
            "1 if no new version has come in twice the time that --every gave",
            per_archive(|archive| Some(f64::from(archive.stale))),
        );
        self.series(
            "archive_every_seconds",
            "How often a new version is due",
            per_archive(|archive| archive.every_seconds),
        );
        self.series(
            "archive_last_stored_timestamp_seconds",
            "When the newest version was made that has not collapsed",
            per_archive(|archive| archive.last_stored.map(seconds)),
        );
    }

    fn scrubs(&mut self, snapshot: &Snapshot) {
        let mut oldest: HashMap<&String, Option<Time>> = HashMap::new();
        for replica in &snapshot.replicas {
            let known = oldest.entry(&replica.node).or_insert(replica.scrubbed);
            *known = replica.scrubbed.min(*known);
        }
        let per_node = snapshot.nodes.iter().filter_map(|node| {
            Some((
                node_labels(node),
                oldest.get(&node.name)?.map_or(0.0, seconds),
            ))
        });
        self.series(
            "node_scrubbed_timestamp_seconds",
            "The oldest last scrub among the node's replicas; 0 if one has had none",
            per_node,
        );

        let shown = if snapshot.replicas.len() <= MOST_REPLICAS {
            &snapshot.replicas[..]
        } else {
            &[]
        };
        let per_replica = shown.iter().filter_map(|replica| {
            let labels = vec![
                label("archive", &replica.archive),
                label("volume", &replica.volume.to_string()),
                label("node", &replica.node),
            ];
            Some((labels, seconds(replica.scrubbed?)))
        });
        self.series(
            "replica_scrubbed_timestamp_seconds",
            "When the last scrub began in which every block verified",
            per_replica,
        );
    }

    fn replicas(&mut self, replicas: &[Replica]) {
        let counts = State::ALL.iter().map(|&state| {
            let members = replicas.iter().filter(|replica| replica.state == state);
            count_in_state(state.word(), members)
        });
        self.series("replicas", "Replicas in each state", counts);
    }

    fn incidents(&mut self, incidents: &[Incident]) {
        let counts = [Outcome::Running, Outcome::Unresolved].map(|outcome| {
            let members = incidents
                .iter()
                .filter(|incident| incident.outcome == outcome && !incident.acknowledged);
            count_in_state(outcome.word(), members)
        });
        self.series(
            "incidents",
            "Recent incidents that are neither resolved nor acknowledged",
            counts,
        );
    }

    fn auditors(&mut self, auditors: &[Auditor]) {
        self.gauge(
            "auditors",
            "Auditors that are running",
            auditors.len() as f64,
        );

        let per_auditor = |value: fn(&Auditor) -> f64| {
            auditors
                .iter()
                .map(move |auditor| (vec![label("auditor", &auditor.name)], value(auditor)))
        };
        self.series(
            "auditor_nodes",
            "Nodes that an auditor holds",
            per_auditor(|auditor| auditor.nodes as f64),
        );
        self.series(
            "auditor_incidents",
            "Incidents that an auditor works on",
            per_auditor(|auditor| auditor.incidents as f64),
        );
        self.series(
            "auditor_seen_timestamp_seconds",
            "When an auditor last wrote to the catalog",
            per_auditor(|auditor| seconds(auditor.seen)),
        );
    }
}

impl From<&Snapshot> for Page {
    fn from(snapshot: &Snapshot) -> Page {
        let mut page = Page::default();
        page.gauge(
            "all_proven",
            "1 if everything is proven healthy",
            f64::from(snapshot.standing() == Standing::Proven),
        );

        page.node_states(&snapshot.nodes);
        page.node_audits(&snapshot.nodes);
        page.node_storage(&snapshot.nodes);
        page.node_contact(&snapshot.nodes);

        page.archives(&snapshot.archives);
        page.replicas(&snapshot.replicas);
        page.recency(&snapshot.archives);
        page.scrubs(snapshot);
        page.incidents(&snapshot.incidents);
        page.auditors(&snapshot.auditors);
        page
    }
}
