//! The page of one node.

use ratatui::style::Stylize;
use ratatui::text::Line;
use snapshot::{Event, EventKind, Node, Point, Round};

use super::pane::Pane;
use super::replicas::{self, By};
use super::{chart, events, gauge};
use crate::app::{App, Detail, Focus};
use crate::pump::Wanted;
use crate::text::{ago, count, latency, rate, size};
use crate::theme::{self, WARN, faint};

const FAILURES: [EventKind; 6] = [
    EventKind::ChallengeFailed,
    EventKind::Damage,
    EventKind::Condemned,
    EventKind::WrittenOff,
    EventKind::HeldUp,
    EventKind::Unreachable,
];

pub fn draw(pane: &mut Pane, app: &App, node: &Node, detail: &Detail) -> Wanted {
    facts(pane, app, node);
    let gap = usize::from(pane.height() > 30);

    pane.skip(gap);
    history(pane, app, node);

    if let Some(round) = node.round {
        pane.skip(gap);
        score(pane, node, round);
    }

    pane.skip(gap);
    held_replicas(pane, app, node, detail);

    pane.skip(gap);
    failures(pane, app, node, detail);

    Wanted::from([(node.name.clone(), pane.width() as u32)])
}

fn facts(pane: &mut Pane, app: &App, node: &Node) {
    let mut title = Line::from(vec![format!(" {}  ", node.name).bold(), theme::node(node)]);
    if node.draining {
        title.push_span("  ↓ draining".fg(WARN));
    }
    title.push_span(format!("  {}  {}", node.provider, node.address));
    pane.ends(title, faint(format!("{} ", node.id)).into());

    let mut storage = format!("{} stored", size(node.stored_bytes));
    if let Some(free) = node.free_bytes {
        storage += &format!(", {} free", size(free));
    }
    pane.line(format!(
        " {storage}; latency {}; last contact {}",
        latency(node.latency_ms),
        ago(app.now, node.last_contact)
    ));

    if let Some(trouble) = &node.trouble {
        pane.line(format!(" ! {trouble}").fg(WARN));
    }
}

/// The past rounds, and after them the one in progress.
fn history(pane: &mut Pane, app: &App, node: &Node) {
    let mut title = String::from("ε");
    let mut points = node.history.clone();
    if let Some(epsilon) = node.epsilon {
        let latest = node.last_contact.max(points.last().map(|point| point.time));
        let time = latest.unwrap_or(app.model.snapshot.time);
        points.push(Point { time, epsilon });
        title += &format!(" {}", rate(epsilon.estimate));
    }

    let legend = format!("{}  ● estimate ░ 95% ╌ limit", gauge::figures(node.epsilon));
    pane.rule(&title, legend.trim());

    let rows = if points.is_empty() {
        1
    } else {
        pane.height() * 2 / 5
    };
    chart::draw(&mut pane.top(rows), &points, app.now);
}

fn score(pane: &mut Pane, node: &Node, round: Round) {
    let counts = format!(
        "in all, {} in {}",
        count(node.failures, "failure"),
        count(node.challenges, "challenge")
    );

    pane.rule(&format!("Score {:+.1}", round.score), &counts);
    pane.line(gauge::score(round, pane.width()));
}

fn held_replicas(pane: &mut Pane, app: &App, node: &Node, detail: &Detail) {
    let held = app.model.on_node(&node.name);
    let wanted_rows = if held.is_empty() { 1 } else { held.len() + 2 };
    let rows = wanted_rows.min(pane.height() / 2);

    let title = list_title(Focus::Replicas, detail);
    let mut part = pane.top(rows);
    replicas::draw(&mut part, app, &title, held, &detail.replicas, By::Archive);
}

fn failures(pane: &mut Pane, app: &App, node: &Node, detail: &Detail) {
    let all = &app.model.snapshot.events;
    let failures = Vec::from_iter(all.iter().rev().filter(|event| is_failure_of(node, event)));

    let among = format!(
        "{} in the last {}",
        failures.len(),
        count(all.len(), "event")
    );
    pane.rule(&list_title(Focus::Failures, detail), &among);

    let mut lines = Vec::new();
    for event in failures {
        lines.extend(events::wrapped(app, event, pane.width()));
    }
    for row in detail.failures.window(lines.len(), pane.height()) {
        pane.line(lines[row].clone());
    }
}

fn is_failure_of(node: &Node, event: &Event) -> bool {
    event.node.as_ref() == Some(&node.name) && FAILURES.contains(&event.kind)
}

fn list_title(list: Focus, detail: &Detail) -> String {
    let marker = if detail.focus == list { "▸ " } else { "" };
    let title = match list {
        Focus::Replicas => "Replicas",
        Focus::Failures => "Failures",
    };

    format!("{marker}{title}")
}
