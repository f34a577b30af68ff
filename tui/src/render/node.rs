//! The page of one node.

use ratatui::style::Stylize;
use ratatui::text::Line;
use snapshot::{Node, Point};

use super::pane::Pane;
use super::{chart, events, gauge, replicas};
use crate::app::{App, Detail};
use crate::pump::Wanted;
use crate::text::{ago, count, latency, rate, size};
use crate::theme::{self, WARN, faint};

const FAILURES: [&str; 6] = [
    "challenge-failed",
    "damage",
    "condemned",
    "written-off",
    "held-up",
    "unreachable",
];

pub fn draw(pane: &mut Pane, app: &App, node: &Node, detail: &Detail) -> Wanted {
    facts(pane, app, node);
    let (snapshot, gap) = (&app.model.snapshot, usize::from(pane.height() > 30));
    let mut points = node.history.clone();
    let time = node.last_contact.max(points.last().map(|point| point.time));
    points.extend(node.epsilon.map(|epsilon| Point {
        time: time.unwrap_or(snapshot.time),
        epsilon,
    }));
    let title = node.epsilon.map_or("ε".into(), |epsilon| {
        format!("ε {}", rate(epsilon.estimate))
    });
    pane.skip(gap);
    pane.rule(
        &title,
        format!("{}  ● estimate ░ 95% ╌ limit", gauge::figures(node.epsilon)).trim(),
    );
    let rows = if points.is_empty() {
        1
    } else {
        pane.height() * 2 / 5
    };
    chart::draw(&mut pane.top(rows), &points, app.now);
    if let Some(round) = node.round {
        pane.skip(gap);
        let counts = format!(
            "in all, {} in {}",
            count(node.failures, "failure"),
            count(node.challenges, "challenge")
        );
        pane.rule(&format!("Score {:+.1}", round.score), &counts);
        pane.line(gauge::score(round, pane.width()));
    }

    let focus = |title: &str, on: bool| format!("{}{title}", if on { "▸ " } else { "" });
    let held = app.model.on_node(&node.name);
    pane.skip(gap);
    let rows = if held.is_empty() { 1 } else { held.len() + 2 }.min(pane.height() / 2);
    let title = focus("Replicas", detail.on_replicas);
    replicas::draw(
        &mut pane.top(rows),
        app,
        &title,
        held,
        &detail.replicas,
        replicas::By::Archive,
    );

    let failures = Vec::from_iter(snapshot.events.iter().rev().filter(|event| {
        event.node.as_ref() == Some(&node.name) && FAILURES.contains(&&*event.kind)
    }));
    let lines = Vec::from_iter(
        failures
            .iter()
            .flat_map(|event| events::wrapped(app, event, pane.width())),
    );
    pane.skip(gap);
    let among = format!(
        "{} in the last {}",
        failures.len(),
        count(snapshot.events.len(), "event")
    );
    pane.rule(&focus("Failures", !detail.on_replicas), &among);
    for row in detail.failures.window(lines.len(), pane.height()) {
        pane.line(lines[row].clone());
    }
    Wanted::from([(node.name.clone(), pane.width() as u32)])
}

fn facts(pane: &mut Pane, app: &App, node: &Node) {
    let mut title = Line::from(vec![format!(" {}  ", node.name).bold(), theme::node(node)]);
    title
        .spans
        .extend(node.draining.then(|| "  ↓ draining".fg(WARN)));
    title
        .spans
        .push(format!("  {}  {}", node.provider, node.address).into());
    pane.ends(title, faint(format!("{} ", node.id)).into());
    let free = node
        .free_bytes
        .map(|free| format!(", {} free", size(free)))
        .unwrap_or_default();
    pane.line(format!(
        " {} stored{free}; latency {}; last contact {}",
        size(node.stored_bytes),
        latency(node.latency_ms),
        ago(app.now, node.last_contact)
    ));
    if let Some(trouble) = &node.trouble {
        pane.line(format!(" ! {trouble}").fg(WARN));
    }
}
