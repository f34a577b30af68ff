//! The list of each screen: its rows, which of them are in view, and which is selected.

use std::cell::Cell;
use std::ops::Range;

use snapshot::Snapshot;

use crate::rows::{self, Filter, Sort};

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
        match self {
            Tab::Nodes => "Nodes",
            Tab::Archives => "Archives",
            Tab::Incidents => "Incidents",
            Tab::Events => "Events",
            Tab::Auditors => "Auditors",
        }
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

    fn rows(self, snapshot: &Snapshot, sort: Sort, filter: &Filter) -> Vec<usize> {
        match self {
            Tab::Nodes => rows::nodes(&snapshot.nodes, sort, filter),
            Tab::Archives => rows::archives(&snapshot.archives, sort, filter),
            Tab::Incidents => rows::incidents(&snapshot.incidents, sort, filter),
            Tab::Events => rows::events(&snapshot.events, sort, filter),
            Tab::Auditors => rows::auditors(&snapshot.auditors, filter),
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

/// The first row on the screen. Only drawing knows how many fit, so drawing corrects it.
#[derive(Default)]
pub struct Scroll(Cell<usize>);

impl Scroll {
    pub fn by(&self, rows: isize) {
        self.0.set(self.0.get().saturating_add_signed(rows));
    }

    pub fn window(&self, rows: usize, height: usize) -> Range<usize> {
        let first = self.0.get().min(rows.saturating_sub(height));
        self.0.set(first);

        first..rows.min(first + height)
    }

    /// Scrolls no further than it takes to bring `row` into view.
    fn reveal(&self, row: usize, height: usize) {
        let least = (row + 1).saturating_sub(height);
        self.0.set(self.0.get().max(least).min(row));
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
        self.rows = tab.rows(snapshot, self.sort(tab), &Filter::new(&self.filter));

        let find = |key| {
            self.rows
                .iter()
                .position(|&item| tab.key(snapshot, item) == key)
        };
        self.selected = self.key.as_deref().and_then(find);
    }

    pub fn select(&mut self, tab: Tab, snapshot: &Snapshot, row: Option<usize>) {
        let last = self.rows.len().checked_sub(1);
        self.selected = row.zip(last).map(|(row, last)| row.min(last));
        self.key = self.item().map(|item| tab.key(snapshot, item));
    }

    pub fn item(&self) -> Option<usize> {
        self.rows.get(self.selected?).copied()
    }

    /// The selected item, or else that of the top row.
    pub fn item_or_first(&self) -> Option<usize> {
        self.item().or(self.rows.first().copied())
    }

    /// The rows to draw, among them the selected one.
    pub fn window(&self, height: usize) -> Range<usize> {
        self.scroll.reveal(self.selected.unwrap_or(0), height);
        self.scroll.window(self.rows.len(), height)
    }
}
