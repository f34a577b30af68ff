//! The table of nodes.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use snapshot::Node;

use super::gauge;
use super::pane::Pane;
use super::table::{Column, Table, widest};
use crate::app::App;
use crate::pump::Wanted;
use crate::text::{latency, size, span};
use crate::theme::{self, WARN, faint};

/// The places of the columns whose pictures are drawn to their width.
const INTERVAL: usize = 4;
const HISTORY: usize = 6;
const ROUND: usize = 7;

pub fn draw(pane: &mut Pane, app: &App) -> Wanted {
    let nodes = &app.model.snapshot.nodes;
    let table = Table::begin(pane, &columns(nodes));

    let mut wanted = Wanted::new();
    table.list(pane, app.list(), "", |item| {
        let node = &nodes[item];
        wanted.insert(node.name.clone(), table.width(HISTORY) as u32);
        row(app, node, &table)
    });
    wanted
}

fn columns(nodes: &[Node]) -> [Column<'static>; 13] {
    let name_width = widest(nodes.iter().map(|node| &node.name), 7) + 1;
    let provider_width = widest(nodes.iter().map(|node| &node.provider), 8) + 1;

    [
        Column::growing("node", 8..=name_width),
        Column::growing("provider", 8..=provider_width).shown_from(78),
        Column::fixed("state", 13),
        Column::growing("ε", 4..=5),
        Column::growing("vs limit", 10..=30).shown_from(42),
        Column::fixed("95% / limit", 17).shown_from(110),
        Column::growing("history", 7..=20).shown_from(68),
        Column::growing("round", 5..=16).shown_from(48),
        Column::fixed("latency", 7).shown_from(60),
        Column::fixed("seen", 5).shown_from(54),
        Column::fixed("replicas", 8).shown_from(140),
        Column::fixed("    stored", 11).shown_from(140),
        Column::growing("note", 12..=200).shown_from(160),
    ]
}

fn row<'a>(app: &'a App, node: &'a Node, table: &Table) -> Vec<Line<'a>> {
    let draining = if node.draining { "↓" } else { "" };
    let seen = match node.last_contact {
        Some(at) => format!("{:>4}", span(app.now.since(at))),
        None => "never".into(),
    };

    vec![
        vec![draining.fg(WARN), node.name.as_str().bold()].into(),
        node.provider.as_str().into(),
        theme::node(node).into(),
        gauge::estimate(node.epsilon),
        gauge::interval(node.epsilon, table.width(INTERVAL)),
        faint(gauge::figures(node.epsilon)).into(),
        gauge::sparkline(&node.history, table.width(HISTORY)),
        gauge::round(node.round, table.width(ROUND)),
        format!("{:>7}", latency(node.latency_ms)).into(),
        seen.into(),
        format!("{:>8}", node.replicas).into(),
        format!("{:>10}", size(node.stored_bytes)).into(),
        note(app, node).unwrap_or("").into(),
    ]
}

/// The node's own trouble, or else that of its worst replica.
fn note<'a>(app: &'a App, node: &'a Node) -> Option<&'a str> {
    if let Some(trouble) = &node.trouble {
        return Some(trouble);
    }

    let worst = *app.model.on_node(&node.name).first()?;
    app.model.snapshot.replicas[worst].note.as_deref()
}

pub fn welcome(pane: &mut Pane) {
    pane.skip(1);
    pane.paragraph("There are no nodes yet. To begin:", Style::new().bold());

    let steps = [
        (
            "On a machine with a disk, run a node; `holdfast id` prints OWNER.",
            "holdfast serve --init --dir DIR --allow OWNER",
        ),
        (
            "Here, add it with the ticket that it prints.",
            "holdfast node add NAME TICKET",
        ),
        (
            "Store something, and keep it audited.",
            "holdfast put PATH --name NAME && holdfast run",
        ),
        (
            "Or watch a fleet that is made up for the purpose.",
            "holdfast demo",
        ),
    ];
    for (what, command) in steps {
        pane.skip(1);
        pane.paragraph(what, Style::new());
        pane.line(format!("   {command}").fg(theme::BUSY));
    }
}
