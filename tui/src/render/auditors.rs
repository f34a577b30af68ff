//! The auditors that are running, and what each holds.

use ratatui::style::Stylize;
use ratatui::text::Line;
use snapshot::Auditor;

use super::pane::Pane;
use super::table::{Column, Table, widest};
use crate::app::App;
use crate::text::{ago, count};
use crate::theme::{GOOD, WARN};

pub fn draw(pane: &mut Pane, app: &App) {
    let auditors = &app.model.snapshot.auditors;
    let name_width = widest(auditors.iter().map(|auditor| &auditor.name), 8);
    let columns = [
        Column::growing("auditor", 8..=name_width),
        Column::fixed("state", 10),
        Column::fixed("seen", 9),
        Column::fixed("audits", 12),
        Column::fixed("works on", 14),
    ];

    let none = "No auditor is running. Start one with `holdfast run`.";
    let table = Table::begin(pane, &columns);
    table.list(pane, app.list(), none, |item| row(app, &auditors[item]));
}

fn row<'a>(app: &App, auditor: &'a Auditor) -> Vec<Line<'a>> {
    let state = match app.model.silence(auditor) {
        Some(_) => "! silent".fg(WARN),
        None => "✓ running".fg(GOOD),
    };

    vec![
        auditor.name.as_str().bold().into(),
        state.into(),
        ago(app.now, Some(auditor.seen)).into(),
        count(auditor.nodes, "node").into(),
        count(auditor.incidents, "incident").into(),
    ]
}
