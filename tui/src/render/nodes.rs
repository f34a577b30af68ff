//! The table of nodes.

use ratatui::style::{Style, Stylize};

use super::gauge;
use super::pane::Pane;
use super::table::{Column, Table, widest};
use crate::app::App;
use crate::pump::Wanted;
use crate::text::{latency, size, span};
use crate::theme::{self, WARN, faint};

pub fn draw(pane: &mut Pane, app: &App) -> Wanted {
    let (model, nodes) = (&app.model, &app.model.snapshot.nodes);
    let columns = [
        Column(
            "node",
            8,
            widest(nodes.iter().map(|node| &node.name), 7) + 1,
            0,
        ),
        Column(
            "provider",
            8,
            widest(nodes.iter().map(|node| &node.provider), 8) + 1,
            78,
        ),
        Column("state", 13, 13, 0),
        Column("ε", 4, 5, 0),
        Column("vs limit", 10, 30, 42),
        Column("95% / limit", 17, 17, 110),
        Column("history", 7, 20, 68),
        Column("round", 5, 16, 48),
        Column("latency", 7, 7, 60),
        Column("seen", 5, 5, 54),
        Column("replicas", 8, 8, 140),
        Column("    stored", 11, 11, 140),
        Column("note", 12, 200, 160),
    ];
    let (table, mut wanted) = (Table::begin(pane, &columns), Wanted::new());
    table.list(pane, app.list(), "", |item| {
        let node = &nodes[item];
        wanted.insert(node.name.clone(), table.width(6) as u32);
        let worst = model
            .on_node(&node.name)
            .first()
            .map(|&at| &model.snapshot.replicas[at]);
        let note = node
            .trouble
            .as_ref()
            .or(worst.and_then(|replica| replica.note.as_ref()));
        vec![
            vec![
                if node.draining { "↓" } else { "" }.fg(WARN),
                node.name.as_str().bold(),
            ]
            .into(),
            node.provider.as_str().into(),
            theme::node(node).into(),
            gauge::estimate(node.epsilon),
            gauge::interval(node.epsilon, table.width(4)),
            faint(gauge::figures(node.epsilon)).into(),
            gauge::sparkline(&node.history, table.width(6)),
            gauge::round(node.round, table.width(7)),
            format!("{:>7}", latency(node.latency_ms)).into(),
            node.last_contact
                .map_or("never".into(), |at| {
                    format!("{:>4}", span(app.now.since(at)))
                })
                .into(),
            format!("{:>8}", node.replicas).into(),
            format!("{:>10}", size(node.stored_bytes)).into(),
            note.map_or("", String::as_str).into(),
        ]
    });
    wanted
}

pub fn welcome(pane: &mut Pane) {
    pane.skip(1);
    pane.paragraph("There are no nodes yet. To begin:", Style::new().bold());
    for (what, command) in [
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
    ] {
        pane.skip(1);
        pane.paragraph(what, Style::new());
        pane.line(format!("   {command}").fg(theme::BUSY));
    }
}
