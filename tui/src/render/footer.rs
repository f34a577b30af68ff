//! The last line: what came of an order, the filter, or the keys that apply.

use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

use super::pane::Pane;
use crate::app::{App, Mode};
use crate::list::Tab;
use crate::orders::Notice;
use crate::text::wrap;
use crate::theme::{BUSY, WARN, faint};

pub fn draw(screen: &mut Pane, app: &App) {
    match &app.notice {
        Some((notice, _)) => draw_notice(screen, notice),
        None => draw_keys(screen, app),
    }
}

fn draw_notice(screen: &mut Pane, notice: &Notice) {
    let (mark, color) = if notice.warning {
        ('!', WARN)
    } else {
        ('»', BUSY)
    };
    let text = format!("{mark} {}", notice.text);

    let rows = wrap(&text, screen.width().saturating_sub(2)).len().min(3);
    screen
        .bottom(rows)
        .paragraph(&text, Style::new().fg(color).bold());
}

fn draw_keys(screen: &mut Pane, app: &App) {
    let filter = &app.list().filter;
    let typing = matches!(app.mode, Mode::Filter);

    let mut left = Line::from(" ");
    if typing || !filter.is_empty() {
        let cursor = if typing { "█" } else { "" };
        left.push_span(format!("/{filter}{cursor}  ").fg(BUSY).bold());
    }

    let mut right = Line::default();
    if !typing {
        right.spans.extend(styled("? help"));
        right.spans.extend(styled("q quit"));
    }

    for hint in hints(app) {
        if left.width() + hint.len() + 3 + right.width() <= screen.width() {
            left.spans.extend(styled(hint));
        }
    }
    screen.bottom(1).ends(left, right);
}

/// Each is a key, a space, and what the key does.
fn hints(app: &App) -> &'static [&'static str] {
    let on_page = app.detail.is_some();

    match app.tab {
        _ if matches!(app.mode, Mode::Filter) => &["Enter keep", "Esc clear"],
        Tab::Nodes if on_page => &[
            "Esc back",
            "←→ list",
            "a audit",
            "r rescue",
            "d drain",
            "x ack",
        ],
        _ if on_page => &["Esc back", "a audit", "r repair"],
        Tab::Nodes => &[
            "Enter open",
            "a audit",
            "r rescue",
            "d drain",
            "x ack",
            "/ filter",
        ],
        Tab::Archives => &["Enter open", "a audit", "r repair", "/ filter", "s sort"],
        Tab::Incidents => &["Enter open", "r repair", "x ack", "/ filter", "s sort"],
        Tab::Events => &["Enter open", "/ filter", "s sort"],
        Tab::Auditors => &["Tab next", "/ filter"],
    }
}

fn styled(hint: &'static str) -> Vec<Span<'static>> {
    match hint.split_once(' ') {
        Some((key, what)) => vec![key.bold(), faint(format!(" {what}  "))],
        None => Vec::new(),
    }
}
