//! The help and the confirmation. They leave the verdict in view.

use ratatui::buffer::Buffer;
use ratatui::layout::{Margin, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Clear, Widget};

use super::pane::Pane;
use crate::app::{App, Mode};
use crate::text::wrap;
use crate::theme::{BUSY, WARN};

const HELP: [(&str, &str); 16] = [
    ("↑ ↓  k j", "move; also PgUp, PgDn, g and G"),
    ("← →  h l", "change screen; also Tab and 1 to 5"),
    (
        "Enter  Esc",
        "open; go back, or clear the filter or selection",
    ),
    ("/  s", "filter; sort"),
    ("a", "audit the node or archive now"),
    ("r", "rescue the node, or repair the archive, now"),
    ("d", "drain the node"),
    ("x", "acknowledge a failed node or an incident"),
    ("q", "quit"),
    ("", ""),
    ("ε", "the share of challenges that fail"),
    ("━●━━··│···", "ε and its 95% interval; left of the limit │,"),
    ("", "the data can be extracted"),
    ("▁▁▃█", "ε in past rounds; a full bar is at the limit"),
    ("▲ 50%", "the round is half-way to condemning"),
    ("↓", "the node is being drained"),
];

pub fn draw(buffer: &mut Buffer, area: Rect, app: &App) {
    match &app.mode {
        Mode::Help => {
            let row = |(key, what): (&str, &'static str)| {
                vec![format!("{key:12}").bold(), what.into()].into()
            };
            window(
                buffer,
                area,
                [" Keys and marks ", " any key closes "],
                BUSY,
                HELP.map(row).into(),
            );
        }
        Mode::Confirm(request) => {
            let width = usize::from(area.width.min(WIDTH).saturating_sub(4));
            let question = wrap(request.question.as_deref().unwrap_or_default(), width);
            let lines = question.into_iter().map(Line::from).collect();
            window(
                buffer,
                area,
                [" Confirm ", " y does it; any other key does not "],
                WARN,
                lines,
            );
        }
        Mode::Browse | Mode::Filter => {}
    }
}

const WIDTH: u16 = 66;

fn window(buffer: &mut Buffer, within: Rect, titles: [&str; 2], color: Color, lines: Vec<Line>) {
    let width = within.width.min(WIDTH);
    let height = (lines.len() + 2).min(within.height.into()) as u16;
    let (x, y) = (
        within.x + (within.width - width) / 2,
        within.y + (within.height - height) / 2,
    );
    let area = Rect {
        x,
        y,
        width,
        height,
    };
    Clear.render(area, buffer);
    Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Style::new().fg(color))
        .title(titles[0].bold())
        .title_bottom(Line::from(titles[1].bold()).right_aligned())
        .render(area, buffer);
    let mut pane = Pane::new(buffer, area.inner(Margin::new(2, 1)));
    lines.into_iter().for_each(|line| pane.line(line));
}
