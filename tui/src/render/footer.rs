//! The last line: what came of an order, the filter, or the keys that apply.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::pane::Pane;
use crate::app::{App, Mode};
use crate::list::Tab;
use crate::text::wrap;
use crate::theme::{BUSY, WARN, faint};

pub fn draw(screen: &mut Pane, app: &App) {
    if let Some((notice, _)) = &app.notice {
        let (mark, color) = if notice.warning {
            ('!', WARN)
        } else {
            ('»', BUSY)
        };
        let text = format!("{mark} {}", notice.text);
        let rows = wrap(&text, screen.width().saturating_sub(2)).len().min(3);
        return screen
            .bottom(rows)
            .paragraph(&text, Style::new().fg(color).bold());
    }
    let (filter, typing) = (&app.list().filter, matches!(app.mode, Mode::Filter));
    let keys: &[&str] = match (app.tab, app.detail.is_some()) {
        _ if typing => &["Enter keep", "Esc clear"],
        (Tab::Nodes, true) => &[
            "Esc back",
            "←→ list",
            "a audit",
            "r rescue",
            "d drain",
            "x ack",
        ],
        (_, true) => &["Esc back", "a audit", "r repair"],
        (Tab::Nodes, _) => &[
            "Enter open",
            "a audit",
            "r rescue",
            "d drain",
            "x ack",
            "/ filter",
        ],
        (Tab::Archives, _) => &["Enter open", "a audit", "r repair", "/ filter", "s sort"],
        (Tab::Incidents, _) => &["Enter open", "r repair", "x ack", "/ filter", "s sort"],
        (Tab::Events, _) => &["Enter open", "/ filter", "s sort"],
        (Tab::Auditors, _) => &["Tab next", "/ filter"],
    };
    let mut line = Line::from(" ");
    if typing || !filter.is_empty() {
        line.spans.push(
            format!("/{filter}{}  ", if typing { "█" } else { "" })
                .fg(BUSY)
                .bold(),
        );
    }
    let always: &[&str] = if typing { &[] } else { &["? help", "q quit"] };
    let hints = |keys: &[&'static str]| {
        let pairs = keys.iter().filter_map(|hint| hint.split_once(' '));
        Vec::from_iter(pairs.flat_map(|(key, what)| [key.bold(), faint(format!(" {what}  "))]))
    };
    let last = Line::from(hints(always));
    for key in keys {
        if line.width() + key.len() + 3 + last.width() <= screen.width() {
            line.spans.extend(hints(&[key]));
        }
    }
    screen.bottom(1).ends(line, last);
}
