//! Metrics in the OpenMetrics text format. There is no series for each replica, since a large
//! fleet has too many.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use snapshot::{ArchiveState, Epsilon, Node, Outcome, Snapshot, Standing, State};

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

impl Page {
    fn series(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, std::sync::atomic::AtomicU64>>::default();
        for (labels, value) in series {
            family.get_or_create(&labels).set(value);
        }
        self.0.register(name, help, family);
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.0.register(
            name,
            help,
            prometheus_client::metrics::gauge::ConstGauge::new(value),
        );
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

    fn nodes(&mut self, nodes: &[Node]) {
        let labels =
            |node: &Node| vec![label("node", &node.name), label("provider", &node.provider)];
        let states = nodes.iter().flat_map(|node| {
            State::ALL.iter().map(move |&state| {
                (
                    [labels(node), vec![label("state", state.word())]].concat(),
                    f64::from(node.state == state),
                )
            })
        });
        self.series("node_state", "1 for the state that a node is in", states);
        let mut each = |name: &str, help: &str, value: &dyn Fn(&Node) -> Option<f64>| {
            self.series(
                name,
                help,
                nodes
                    .iter()
                    .filter_map(|node| Some((labels(node), value(node)?))),
            );
        };
        let epsilon = |part: fn(Epsilon) -> f64| move |node: &Node| node.epsilon.map(part);
        each(
            "node_epsilon",
            "Estimated share of challenges that the node's worst replica fails",
            &epsilon(|e| e.estimate),
        );
        each(
            "node_epsilon_lower",
            "Lower end of the 95% confidence sequence",
            &epsilon(|e| e.lower),
        );
        each(
            "node_epsilon_upper",
            "Upper end of the 95% confidence sequence",
            &epsilon(|e| e.upper),
        );
        each(
            "node_epsilon_limit",
            "Largest share at which extraction is guaranteed",
            &epsilon(|e| e.limit),
        );
        each(
            "node_challenges",
            "Challenges counted for the node's present replicas",
            &|node| Some(node.challenges as f64),
        );
        each("node_failures", "Those of them that failed", &|node| {
            Some(node.failures as f64)
        });
        each("node_replicas", "Replicas on the node", &|node| {
            Some(node.replicas as f64)
        });
        each("node_stored_bytes", "Size of those replicas", &|node| {
            Some(node.stored_bytes as f64)
        });
        each(
            "node_free_bytes",
            "Room that the node last said it has",
            &|node| node.free_bytes.map(|bytes| bytes as f64),
        );
        each(
            "node_latency_seconds",
            "Time for the node's latest answer",
            &|node| node.latency_ms.map(|ms| ms / 1000.0),
        );
        each(
            "node_last_contact_timestamp_seconds",
            "When the node last answered",
            &|node| node.last_contact.map(|time| time.0 as f64 / 1000.0),
        );
    }
}

impl From<&Snapshot> for Page {
    fn from(snapshot: &Snapshot) -> Page {
        let Snapshot {
            archives,
            replicas,
            incidents,
            auditors,
            ..
        } = snapshot;
        let mut page = Page::default();
        page.gauge(
            "all_proven",
            "1 if everything is proven healthy",
            f64::from(snapshot.standing() == Standing::Proven),
        );
        page.nodes(&snapshot.nodes);
        let in_state = archives.iter().map(|archive| {
            (
                vec![
                    label("archive", &archive.name),
                    label("state", archive.state.word()),
                ],
                1.0,
            )
        });
        page.series(
            "archive_state",
            "1, labelled with the state that an archive is in",
            in_state,
        );
        page.series(
            "archive_bytes",
            "Size of an archive's newest version",
            archives
                .iter()
                .map(|a| (vec![label("archive", &a.name)], a.bytes as f64)),
        );
        let counted = |word: &str, count: usize| (vec![label("state", word)], count as f64);
        page.series(
            "archives",
            "Archives in each state",
            ArchiveState::ALL
                .iter()
                .map(|&s| counted(s.word(), archives.iter().filter(|a| a.state == s).count())),
        );
        page.series(
            "replicas",
            "Replicas in each state",
            State::ALL
                .iter()
                .map(|&s| counted(s.word(), replicas.iter().filter(|r| r.state == s).count())),
        );
        let open = [Outcome::Running, Outcome::Unresolved].map(|s| {
            counted(
                s.word(),
                incidents
                    .iter()
                    .filter(|i| i.outcome == s && !i.acknowledged)
                    .count(),
            )
        });
        page.series(
            "incidents",
            "Recent incidents that are neither resolved nor acknowledged",
            open,
        );
        page.gauge(
            "auditors",
            "Auditors that are running",
            auditors.len() as f64,
        );
        let mut each = |name: &str, help: &str, value: fn(&snapshot::Auditor) -> f64| {
            page.series(
                name,
                help,
                auditors
                    .iter()
                    .map(|auditor| (vec![label("auditor", &auditor.name)], value(auditor))),
            );
        };
        each("auditor_nodes", "Nodes that an auditor holds", |auditor| {
            auditor.nodes as f64
        });
        each(
            "auditor_incidents",
            "Incidents that an auditor works on",
            |auditor| auditor.incidents as f64,
        );
        each(
            "auditor_seen_timestamp_seconds",
            "When an auditor last wrote to the catalog",
            |auditor| auditor.seen.0 as f64 / 1000.0,
        );
        page
    }
}
