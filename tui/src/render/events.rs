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
    let line = |(row, text): (usize, String)| match row {
        0 => {
            let age = faint(format!(" {:>4} ", span(app.now.since(event.time))));
            vec![age, theme::level(event.level), format!(" {text}").into()].into()
        }
        _ => format!("{:8}{text}", "").into(),
    };
    wrap(&event.message, width.saturating_sub(9))
        .into_iter()
        .enumerate()
        .map(line)
        .collect()
}

pub fn summary(pane: &mut Pane, app: &App) {
    if pane.height() < 2 {
        return;
    }
    pane.rule("Latest events", "");
    let (width, height) = (pane.width(), pane.height());
    let events = app.model.snapshot.events.iter().rev();
    events
        .flat_map(|event| wrapped(app, event, width))
        .take(height)
        .for_each(|line| pane.line(line));
}

pub fn draw(pane: &mut Pane, app: &App) {
    let (list, events) = (app.list(), &app.model.snapshot.events);
    if let Some(event) = list.item().map(|item| &events[item]) {
        let rows = (pane.height() / 3).min(4);
        let mut card = pane.bottom(rows);
        card.rule(&event.kind, &format!("{}, {}", event.level, event.time));
        card.paragraph(&event.message, Style::new());
    }
    let columns = [
        Column("time", 20, 20, 140),
        Column("when", 8, 8, 0),
        Column("", 1, 1, 0),
        Column("kind", 17, 17, 100),
        Column("message", 10, 1000, 0),
    ];
    Table::begin(pane, &columns).list(pane, list, "Nothing has happened yet.", |item| {
        let event = &events[item];
        vec![
            faint(event.time.to_string()).into(),
            faint(ago(app.now, Some(event.time))).into(),
            theme::level(event.level).into(),
            event.kind.as_str().into(),
            event.message.as_str().into(),
        ]
    });
}
