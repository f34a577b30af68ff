//! One frame: the nodes, the running incidents and the event log.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, Row, Table};
use snapshot::{Epsilon, Node, Outcome, Snapshot, State};

const GAUGE: usize = 25;

fn gauge(epsilon: Epsilon) -> String {
    let cell = |value: f64| ((value * GAUGE as f64) as usize).min(GAUGE - 1);
    let mark = |at: usize| match at {
        _ if at == cell(epsilon.estimate) => '●',
        _ if at == cell(epsilon.limit) => '┃',
        _ if (cell(epsilon.lower)..=cell(epsilon.upper)).contains(&at) => '━',
        _ => '·',
    };
    (0..GAUGE).map(mark).collect()
}

fn row(node: &Node) -> Row<'_> {
    let figures = node.epsilon.map_or([const { String::new() }; 2], |e| {
        [format!("{:.2} [{:.2}, {:.2}] / {:.2}", e.estimate, e.lower, e.upper, e.limit), gauge(e)]
    });
    Row::new([node.name.clone(), node.state.to_string()].into_iter().chain(figures)).fg(match node
        .state
    {
        State::Healthy => Color::Green,
        State::Failed => Color::Red,
        State::Unproven => Color::Reset,
        _ => Color::Yellow,
    })
}

pub(crate) fn draw(frame: &mut Frame, snapshot: &Snapshot, caption: Option<String>) {
    let heights =
        [Constraint::Length(1), Constraint::Fill(1), Constraint::Length(4), Constraint::Fill(1)];
    let [top, nodes, incidents, events] = Layout::vertical(heights).areas(frame.area());
    frame.render_widget(Line::from(caption.unwrap_or("Holdfast: q quits".into())).bold(), top);
    let widths = [12, 11, 25, GAUGE as u16].map(Constraint::Length);
    let header = Row::new(["node", "state", "ε [95%] / limit", "0 … 1"]).bold();
    frame.render_widget(
        Table::new(snapshot.nodes.iter().map(row), widths).header(header).block(Block::bordered()),
        nodes,
    );
    let running =
        snapshot.incidents.iter().filter(|incident| incident.outcome == Outcome::Running).map(
            |incident| {
                let progress = &incident.progress;
                Line::from(format!(
                    "{}: {}, {} votes, {} corrections",
                    incident.archive, progress.step, progress.votes, progress.corrections
                ))
            },
        );
    frame.render_widget(
        Paragraph::new(Vec::from_iter(running)).block(Block::bordered().title("Incidents")),
        incidents,
    );
    let lines = snapshot
        .events
        .iter()
        .rev()
        .map(|event| Line::from(format!("{} {}", event.time, event.message)));
    frame.render_widget(
        Paragraph::new(Vec::from_iter(lines)).block(Block::bordered().title("Events")),
        events,
    );
}
