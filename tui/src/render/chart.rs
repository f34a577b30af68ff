//! ε round by round, with its band and the limit.

use ratatui::style::Stylize;
use ratatui::text::Line;
use snapshot::{Point, Time};

use super::gauge::{cell, color};
use super::pane::Pane;
use crate::text::ago;
use crate::theme::{BAD, faint};

const AXIS: usize = 7;

pub fn draw(pane: &mut Pane, points: &[Point], now: Time) {
    let (width, height) = (
        pane.width().saturating_sub(AXIS + 1),
        pane.height().saturating_sub(1),
    );
    let points = &points[points.len().saturating_sub(width)..];
    let (Some(first), Some(last)) = (points.first(), points.last()) else {
        return pane.line(faint("  No challenge has been answered yet."));
    };
    let highest = |point: &Point| point.epsilon.upper.max(point.epsilon.limit * 1.25);
    let top = points.iter().map(highest).fold(0.01, f64::max).min(1.0);
    let level = |value: f64| cell(value / top, height);
    for row in (0..height).rev() {
        let label = match row {
            _ if row == level(last.epsilon.limit) => {
                format!(" {:.2} ┤", last.epsilon.limit).fg(BAD)
            }
            0 => faint("    0 ┤"),
            _ if row == height - 1 => faint(format!(" {top:.2} ┤")),
            _ => faint("      │"),
        };
        let mark = |column: usize| {
            let epsilon = points[column * points.len() / width].epsilon;
            match row {
                _ if row == level(epsilon.estimate) => "●".fg(color(epsilon)),
                _ if row == level(epsilon.limit) => "╌".fg(BAD),
                _ if (level(epsilon.lower)..=level(epsilon.upper)).contains(&row) => {
                    "░".fg(color(epsilon))
                }
                _ => " ".into(),
            }
        };
        pane.line(Line::from_iter(
            [label].into_iter().chain((0..width).map(mark)),
        ));
    }
    let [from, to] = [first, last].map(|point| ago(now, Some(point.time)));
    pane.ends(
        faint(format!("{:AXIS$}{from}", "")).into(),
        faint(to + " ").into(),
    );
}
