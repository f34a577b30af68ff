//! The rows of each screen: which are shown, in what order, and which is selected.

use std::cell::Cell;
use std::cmp::Reverse;
use std::ops::Range;

use snapshot::{Node, Outcome, Snapshot, State};

use crate::model::is_empty;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tab {
    #[default]
    Nodes,
    Archives,
    Incidents,
    Events,
    Auditors,
}

impl Tab {
    pub const ALL: [Tab; 5] = [
        Tab::Nodes,
        Tab::Archives,
        Tab::Incidents,
        Tab::Events,
        Tab::Auditors,
    ];

    pub fn title(self) -> &'static str {
        ["Nodes", "Archives", "Incidents", "Events", "Auditors"][self as usize]
    }

    pub fn sorts(self) -> &'static [Sort] {
        match self {
            Tab::Nodes => &[
                Sort::Worst,
                Sort::Name,
                Sort::Provider,
                Sort::Latency,
                Sort::Size,
            ],
            Tab::Archives => &[Sort::Worst, Sort::Name, Sort::Size],
            Tab::Incidents => &[Sort::Worst, Sort::Newest],
            Tab::Events => &[Sort::Newest, Sort::Worst],
            Tab::Auditors => &[Sort::Name],
        }
    }

    /// What tells a row's item from the others, from one snapshot to the next.
    fn key(self, snapshot: &Snapshot, item: usize) -> String {
        match self {
            Tab::Nodes => snapshot.nodes[item].name.clone(),
            Tab::Archives => snapshot.archives[item].name.clone(),
            Tab::Incidents => snapshot.incidents[item].id.clone(),
            Tab::Events => snapshot.events[item].id.to_string(),
            Tab::Auditors => {
                let name = &snapshot.auditors[item].name;
                let twins = snapshot.auditors[..item]
                    .iter()
                    .filter(|other| other.name == *name);
                format!("{} {name}", twins.count())
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    Worst,
    Name,
    Provider,
    Latency,
    Size,
    Newest,
}

impl Sort {
    pub fn words(self) -> &'static str {
        [
            "worst first",
            "by name",
            "by provider",
            "slowest first",
            "largest first",
            "newest first",
        ][self as usize]
    }
}

/// The first row on the screen. Only drawing knows how many fit, so drawing corrects it.
#[derive(Default)]
pub struct Scroll(Cell<usize>);

impl Scroll {
    pub fn by(&self, rows: isize) {
        self.0.set(self.0.get().saturating_add_signed(rows));
    }

    pub fn window(&self, rows: usize, height: usize) -> Range<usize> {
        self.0.set(self.0.get().min(rows.saturating_sub(height)));
        self.0.get()..rows.min(self.0.get() + height)
    }
}

#[derive(Default)]
pub struct List {
    /// Indices into the snapshot.
    pub rows: Vec<usize>,
    pub filter: String,
    pub sort: usize,
    /// Nothing is selected until a key asks for it, so that an unattended screen stays on the
    /// worst rows and does not follow one that has recovered.
    pub selected: Option<usize>,
    key: Option<String>,
    scroll: Scroll,
}

impl List {
    pub fn sort(&self, tab: Tab) -> Sort {
        tab.sorts()[self.sort % tab.sorts().len()]
    }

    pub fn refresh(&mut self, tab: Tab, snapshot: &Snapshot) {
        self.rows = rows(tab, self.sort(tab), &self.filter.to_lowercase(), snapshot);
        let find = |key| {
            self.rows
                .iter()
                .position(|&item| tab.key(snapshot, item) == key)
        };
        self.selected = self.key.as_deref().and_then(find);
    }

    pub fn select(&mut self, tab: Tab, snapshot: &Snapshot, row: Option<usize>) {
        self.selected = row.and_then(|row| Some(row.min(self.rows.len().checked_sub(1)?)));
        self.key = self.item().map(|item| tab.key(snapshot, item));
    }

    pub fn item(&self) -> Option<usize> {
        self.rows.get(self.selected?).copied()
    }

    /// The rows to draw, among them the selected one.
    pub fn window(&self, height: usize) -> Range<usize> {
        let row = self.selected.unwrap_or(0);
        self.scroll.0.set(
            self.scroll
                .0
                .get()
                .max((row + 1).saturating_sub(height))
                .min(row),
        );
        self.scroll.window(self.rows.len(), height)
    }
}

fn badness(node: &Node) -> (bool, State, u64) {
    let nearness = node
        .epsilon
        .map_or(0.0, |epsilon| epsilon.estimate / epsilon.limit);
    let floor = if node.surveyed {
        State::Healthy
    } else {
        State::Unproven
    };
    (
        !is_empty(node),
        node.state.max(floor),
        (nearness * 1e6) as u64,
    )
}

fn rows(tab: Tab, sort: Sort, filter: &str, snapshot: &Snapshot) -> Vec<usize> {
    let has = |texts: &[&str]| {
        filter.is_empty()
            || texts
                .iter()
                .any(|text| text.to_lowercase().contains(filter))
    };
    let Snapshot {
        nodes,
        archives,
        incidents,
        events,
        auditors,
        ..
    } = snapshot;
    let mut rows = Vec::new();
    match tab {
        Tab::Nodes => {
            rows.extend((0..nodes.len()).filter(|&at| {
                let node = &nodes[at];
                let state = if is_empty(node) {
                    "empty"
                } else {
                    node.state.word()
                };
                has(&[
                    &node.name,
                    &node.provider,
                    state,
                    if node.draining { "draining" } else { "" },
                ])
            }));
            rows.sort_by_key(|&at| &nodes[at].name);
            match sort {
                Sort::Worst => rows.sort_by_key(|&at| Reverse(badness(&nodes[at]))),
                Sort::Provider => rows.sort_by_key(|&at| &nodes[at].provider),
                Sort::Size => rows.sort_by_key(|&at| Reverse(nodes[at].stored_bytes)),
                Sort::Latency => rows
                    .sort_by_key(|&at| Reverse(nodes[at].latency_ms.map(|ms| (ms * 1e3) as u64))),
                Sort::Name | Sort::Newest => {}
            }
        }
        Tab::Archives => {
            rows.extend((0..archives.len()).filter(|&at| {
                let archive = &archives[at];
                has(&[
                    &archive.name,
                    archive.state.word(),
                    &archive.kind,
                    &archive.scheme,
                ])
            }));
            rows.sort_by_key(|&at| &archives[at].name);
            match sort {
                Sort::Worst => rows.sort_by_key(|&at| Reverse(archives[at].state)),
                Sort::Size => rows.sort_by_key(|&at| Reverse(archives[at].bytes)),
                _ => {}
            }
        }
        Tab::Incidents => {
            rows.extend((0..incidents.len()).filter(|&at| {
                let it = &incidents[at];
                let node = it.node.as_deref().unwrap_or_default();
                has(&[
                    &it.archive,
                    node,
                    &it.task,
                    it.outcome.word(),
                    &it.cause,
                    &it.summary,
                ])
            }));
            if sort == Sort::Worst {
                rows.sort_by_key(|&at| match incidents[at].outcome {
                    Outcome::Running => 0,
                    Outcome::Unresolved if !incidents[at].acknowledged => 1,
                    _ => 2,
                });
            }
        }
        Tab::Events => {
            rows.extend((0..events.len()).rev().filter(|&at| {
                let event = &events[at];
                let [node, archive] =
                    [&event.node, &event.archive].map(|name| name.as_deref().unwrap_or_default());
                has(&[
                    &event.message,
                    &event.kind,
                    event.level.word(),
                    node,
                    archive,
                ])
            }));
            if sort == Sort::Worst {
                rows.sort_by_key(|&at| Reverse(events[at].level));
            }
        }
        Tab::Auditors => {
            rows.extend((0..auditors.len()).filter(|&at| has(&[&auditors[at].name])));
            rows.sort_by_key(|&at| &auditors[at].name);
        }
    }
    rows
}
