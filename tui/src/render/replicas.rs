//! The replicas of a node or of an archive.

use ratatui::text::{Line, Span};
use snapshot::Replica;

use super::gauge;
use super::pane::Pane;
use super::table::{Column, Table};
use crate::app::App;
use crate::list::Scroll;
use crate::text::{ago, size};
use crate::theme::{self, faint};

/// The place of the column whose picture is drawn to its width.
const INTERVAL: usize = 5;

/// What names a row.
#[derive(Clone, Copy)]
pub enum By {
    Archive,
    Node,
}

pub fn draw(pane: &mut Pane, app: &App, title: &str, replicas: &[usize], scroll: &Scroll, by: By) {
    let window = scroll.window(replicas.len(), pane.height().saturating_sub(2));
    let all = replicas.len();
    let place = if window.len() == all {
        all.to_string()
    } else {
        format!("{}–{} of {all}, worst first", window.start + 1, window.end)
    };
    pane.rule(title, &place);
    if replicas.is_empty() {
        return;
    }

    let table = Table::begin(pane, &columns(by));
    for &item in &replicas[window] {
        let replica = &app.model.snapshot.replicas[item];
        table.row(pane, row(app, replica, by, &table));
    }
}

fn columns(by: By) -> [Column<'static>; 12] {
    let name = match by {
        By::Archive => "archive",
        By::Node => "node",
    };

    [
        Column::growing(name, 10..=20),
        Column::fixed("vol", 4),
        Column::growing("share", 5..=6),
        Column::fixed("state", 13),
        Column::growing("ε", 4..=5),
        Column::growing("vs limit", 10..=24).shown_from(100),
        Column::fixed("failed", 11).shown_from(120),
        Column::fixed("stored", 10).shown_from(140),
        Column::fixed("answers", 7).shown_from(140),
        Column::fixed("certified", 9).shown_from(60),
        Column::fixed("scrubbed", 9).shown_from(80),
        Column::growing("note", 10..=200).shown_from(74),
    ]
}

fn row<'a>(app: &App, replica: &'a Replica, by: By, table: &Table) -> [Line<'a>; 12] {
    let name = match by {
        By::Archive => &replica.archive,
        By::Node => &replica.node,
    };
    let share = replica.share.map(|share| format!("#{share}"));
    let answers = replica.answers_left.map(|left| left.to_string());
    let scrubbed = match replica.scrubbing {
        Some(share) => format!("now, {:.0}%", 100.0 * share),
        None => ago(app.now, replica.scrubbed),
    };

    [
        name.as_str().into(),
        replica.volume.to_string().into(),
        or_dash(share),
        theme::state(replica.state).into(),
        gauge::estimate(replica.epsilon),
        gauge::interval(replica.epsilon, table.width(INTERVAL)),
        format!("{}/{}", replica.failures, replica.challenges).into(),
        size(replica.stored_bytes).into(),
        or_dash(answers),
        ago(app.now, replica.certified).into(),
        scrubbed.into(),
        replica.note.as_deref().unwrap_or_default().into(),
    ]
}

fn or_dash(text: Option<String>) -> Line<'static> {
    text.map_or(faint("-"), Span::raw).into()
}
