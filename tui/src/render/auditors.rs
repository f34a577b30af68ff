//! The auditors that are running, and what each holds.

use ratatui::style::Stylize;

use super::pane::Pane;
use super::table::{Column, Table, widest};
use crate::app::App;
use crate::text::{ago, count};
use crate::theme::{GOOD, WARN};

pub fn draw(pane: &mut Pane, app: &App) {
    let auditors = &app.model.snapshot.auditors;
    let columns = [
        Column(
            "auditor",
            8,
            widest(auditors.iter().map(|auditor| &auditor.name), 8),
            0,
        ),
        Column("state", 10, 10, 0),
        Column("seen", 9, 9, 0),
        Column("audits", 12, 12, 0),
        Column("works on", 14, 14, 0),
    ];
    let none = "No auditor is running. Start one with `holdfast run`.";
    Table::begin(pane, &columns).list(pane, app.list(), none, |item| {
        let auditor = &auditors[item];
        let silent = app.model.silence(auditor).is_some();
        vec![
            auditor.name.as_str().bold().into(),
            if silent {
                "! silent".fg(WARN)
            } else {
                "✓ running".fg(GOOD)
            }
            .into(),
            ago(app.now, Some(auditor.seen)).into(),
            count(auditor.nodes, "node").into(),
            count(auditor.incidents, "incident").into(),
        ]
    });
}
