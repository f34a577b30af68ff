//! The log of events.

use ratatui::style::Style;
use ratatui::text::Line;
use snapshot::Event;

use super::pane::Pane;
use super::table::{Column, Table};
use crate::app::App;
use crate::text::{ago, span, wrap};
use crate::theme::{self, faint};

/// The whole message, after its age and its mark.
pub fn wrapped(app: &App, event: &Event, width: usize) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    for text in wrap(&event.message, width.saturating_sub(9)) {
        let line = if lines.is_empty() {
            let age = faint(format!(" {:>4} ", span(app.now.since(event.time))));
            let mark = theme::level(event.level);
            Line::from(vec![age, mark, format!(" {text}").into()])
        } else {
            Line::from(format!("{:8}{text}", ""))
        };
        lines.push(line);
    }
    lines
}

pub fn summary(pane: &mut Pane, app: &App) {
    if pane.height() < 2 {
        return;
    }
    pane.rule("Latest events", "");

    let width = pane.width();
    let newest_first = app.model.snapshot.events.iter().rev();
    let lines = newest_first.flat_map(|event| wrapped(app, event, width));
    for line in lines.take(pane.height()) {
        pane.line(line);
    }
}

pub fn draw(pane: &mut Pane, app: &App) {
    let list = app.list();
    let events = &app.model.snapshot.events;

    if let Some(item) = list.item() {
        let rows = (pane.height() / 3).min(4);
        card(&mut pane.bottom(rows), &events[item]);
    }

    let columns = [
        Column::fixed("time", 20).shown_from(140),
        Column::fixed("when", 8),
        Column::fixed("", 1),
        Column::fixed("kind", 17).shown_from(100),
        Column::growing("message", 10..=1000),
    ];
    let none = "Nothing has happened yet.";
    let table = Table::begin(pane, &columns);
    table.list(pane, list, none, |item| row(app, &events[item]));
}

fn card(pane: &mut Pane, event: &Event) {
    pane.rule(
        event.kind.word(),
        &format!("{}, {}", event.level, event.time),
    );
    pane.paragraph(&event.message, Style::new());
}

fn row<'a>(app: &App, event: &'a Event) -> Vec<Line<'a>> {
    vec![
        faint(event.time.to_string()).into(),
        faint(ago(app.now, Some(event.time))).into(),
        theme::level(event.level).into(),
        event.kind.word().into(),
        event.message.as_str().into(),
    ]
}
