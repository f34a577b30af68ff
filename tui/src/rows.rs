//! Which items of a snapshot each screen shows, and in what order. A row is an item's index.

use std::cmp::Reverse;

use snapshot::{Archive, Auditor, Event, Incident, Node, Outcome, State};

use crate::model::is_empty;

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
        match self {
            Sort::Worst => "worst first",
            Sort::Name => "by name",
            Sort::Provider => "by provider",
            Sort::Latency => "slowest first",
            Sort::Size => "largest first",
            Sort::Newest => "newest first",
        }
    }
}

/// Text to look for, in either case.
pub struct Filter(String);

impl Filter {
    pub fn new(text: &str) -> Filter {
        Filter(text.to_lowercase())
    }

    fn matches(&self, texts: &[&str]) -> bool {
        let contains = |text: &&str| text.to_lowercase().contains(&self.0);
        self.0.is_empty() || texts.iter().any(contains)
    }
}

fn indices<T>(items: &[T], is_shown: impl Fn(&T) -> bool) -> Vec<usize> {
    (0..items.len())
        .filter(|&at| is_shown(&items[at]))
        .collect()
}

/// Compared field by field; the greater is the worse.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Badness {
    in_use: bool,
    state: State,
    /// ε in millionths of its limit.
    nearness: u64,
}

fn badness(node: &Node) -> Badness {
    let nearness = node
        .epsilon
        .map_or(0.0, |epsilon| epsilon.estimate / epsilon.limit);
    let floor = if node.surveyed {
        State::Healthy
    } else {
        State::Unproven
    };

    Badness {
        in_use: !is_empty(node),
        state: node.state.max(floor),
        nearness: (nearness * 1e6) as u64,
    }
}

fn latency_micros(node: &Node) -> Option<u64> {
    node.latency_ms.map(|ms| (ms * 1e3) as u64)
}

pub fn nodes(nodes: &[Node], sort: Sort, filter: &Filter) -> Vec<usize> {
    let mut rows = indices(nodes, |node| {
        let state = if is_empty(node) {
            "empty"
        } else {
            node.state.word()
        };
        let draining = if node.draining { "draining" } else { "" };
        filter.matches(&[&node.name, &node.provider, state, draining])
    });

    rows.sort_by_key(|&at| &nodes[at].name);
    match sort {
        Sort::Worst => rows.sort_by_key(|&at| Reverse(badness(&nodes[at]))),
        Sort::Provider => rows.sort_by_key(|&at| &nodes[at].provider),
        Sort::Size => rows.sort_by_key(|&at| Reverse(nodes[at].stored_bytes)),
        Sort::Latency => rows.sort_by_key(|&at| Reverse(latency_micros(&nodes[at]))),
        Sort::Name | Sort::Newest => {}
    }
    rows
}

pub fn archives(archives: &[Archive], sort: Sort, filter: &Filter) -> Vec<usize> {
    let mut rows = indices(archives, |archive| {
        let state = archive.state.word();
        filter.matches(&[&archive.name, state, &archive.kind, &archive.scheme])
    });

    rows.sort_by_key(|&at| &archives[at].name);
    match sort {
        Sort::Worst => rows.sort_by_key(|&at| Reverse(archives[at].state)),
        Sort::Size => rows.sort_by_key(|&at| Reverse(archives[at].bytes)),
        _ => {}
    }
    rows
}

pub fn incidents(incidents: &[Incident], sort: Sort, filter: &Filter) -> Vec<usize> {
    let mut rows = indices(incidents, |incident| {
        filter.matches(&[
            &incident.archive,
            incident.node.as_deref().unwrap_or_default(),
            incident.task.word(),
            incident.outcome.word(),
            &incident.cause,
            &incident.summary,
        ])
    });

    if sort == Sort::Worst {
        rows.sort_by_key(|&at| match incidents[at].outcome {
            Outcome::Running => 0,
            Outcome::Unresolved if !incidents[at].acknowledged => 1,
            _ => 2,
        });
    }
    rows
}

pub fn events(events: &[Event], sort: Sort, filter: &Filter) -> Vec<usize> {
    let mut rows = indices(events, |event| {
        filter.matches(&[
            &event.message,
            event.kind.word(),
            event.level.word(),
            event.node.as_deref().unwrap_or_default(),
            event.archive.as_deref().unwrap_or_default(),
        ])
    });

    rows.reverse();
    if sort == Sort::Worst {
        rows.sort_by_key(|&at| Reverse(events[at].level));
    }
    rows
}

pub fn auditors(auditors: &[Auditor], filter: &Filter) -> Vec<usize> {
    let mut rows = indices(auditors, |auditor| filter.matches(&[&auditor.name]));

    rows.sort_by_key(|&at| &auditors[at].name);
    rows
}
