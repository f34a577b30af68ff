//! The replicas of a node or of an archive.

use super::gauge;
use super::pane::Pane;
use super::table::{Column, Table};
use crate::app::App;
use crate::list::Scroll;
use crate::text::{ago, size};
use crate::theme::{self, faint};

/// What names a row.
#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Archive,
    Node,
}

pub fn draw(pane: &mut Pane, app: &App, title: &str, replicas: &[usize], scroll: &Scroll, by: By) {
    let window = scroll.window(replicas.len(), pane.height().saturating_sub(2));
    let place = match window.len() == replicas.len() {
        true => replicas.len().to_string(),
        false => format!(
            "{}–{} of {}, worst first",
            window.start + 1,
            window.end,
            replicas.len()
        ),
    };
    pane.rule(title, &place);
    if replicas.is_empty() {
        return;
    }
    let columns = [
        Column(if by == By::Node { "node" } else { "archive" }, 10, 20, 0),
        Column("vol", 4, 4, 0),
        Column("share", 5, 6, 0),
        Column("state", 13, 13, 0),
        Column("ε", 4, 5, 0),
        Column("vs limit", 10, 24, 100),
        Column("failed", 11, 11, 120),
        Column("stored", 10, 10, 140),
        Column("answers", 7, 7, 140),
        Column("certified", 9, 9, 60),
        Column("note", 20, 200, 74),
    ];
    let table = Table::begin(pane, &columns);
    for replica in replicas[window]
        .iter()
        .map(|&at| &app.model.snapshot.replicas[at])
    {
        let cells = [
            if by == By::Node {
                &*replica.node
            } else {
                &*replica.archive
            }
            .into(),
            replica.volume.to_string().into(),
            replica
                .share
                .map_or(faint("-"), |share| format!("#{share}").into())
                .into(),
            theme::state(replica.state).into(),
            gauge::estimate(replica.epsilon),
            gauge::interval(replica.epsilon, table.width(5)),
            format!("{}/{}", replica.failures, replica.challenges).into(),
            size(replica.stored_bytes).into(),
            replica
                .answers_left
                .map_or(faint("-"), |left| left.to_string().into())
                .into(),
            ago(app.now, replica.certified).into(),
            replica.note.as_deref().unwrap_or_default().into(),
        ];
        table.row(pane, false, cells);
    }
}
