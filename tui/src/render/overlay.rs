//! The help and the confirmation. They leave the verdict in view.

use ratatui::buffer::Buffer;
use ratatui::layout::{Margin, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Clear, Widget};

use super::pane::Pane;
use crate::app::{App, Mode};
use crate::orders::Request;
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

const WIDTH: u16 = 66;

struct Window {
    title: &'static str,
    /// What the keys do, on the bottom border.
    hint: &'static str,
    color: Color,
    lines: Vec<Line<'static>>,
}

pub fn draw(buffer: &mut Buffer, area: Rect, app: &App) {
    match &app.mode {
        Mode::Help => help().draw(buffer, area),
        Mode::Confirm(request) => confirmation(request, area).draw(buffer, area),
        Mode::Browse | Mode::Filter => {}
    }
}

fn help() -> Window {
    let lines = HELP.map(|(key, what)| Line::from(vec![format!("{key:12}").bold(), what.into()]));

    Window {
        title: " Keys and marks ",
        hint: " any key closes ",
        color: BUSY,
        lines: lines.into(),
    }
}

fn confirmation(request: &Request, within: Rect) -> Window {
    let width = usize::from(within.width.min(WIDTH).saturating_sub(4));
    let question = wrap(request.question.as_deref().unwrap_or_default(), width);

    Window {
        title: " Confirm ",
        hint: " y does it; any other key does not ",
        color: WARN,
        lines: question.into_iter().map(Line::from).collect(),
    }
}

impl Window {
    fn draw(self, buffer: &mut Buffer, within: Rect) {
        let width = within.width.min(WIDTH);
        let height = (self.lines.len() + 2).min(within.height.into()) as u16;
        let area = Rect {
            x: within.x + (within.width - width) / 2,
            y: within.y + (within.height - height) / 2,
            width,
            height,
        };

        Clear.render(area, buffer);
        Block::bordered()
            .border_type(BorderType::Rounded)
            .border_style(Style::new().fg(self.color))
            .title(self.title.bold())
            .title_bottom(Line::from(self.hint.bold()).right_aligned())
            .render(area, buffer);

        let mut pane = Pane::new(buffer, area.inner(Margin::new(2, 1)));
        for line in self.lines {
            pane.line(line);
        }
    }
}
