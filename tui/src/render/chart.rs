//! ε round by round, with its band and the limit.

use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use snapshot::{Epsilon, Point, Time};

use super::gauge::{cell, color};
use super::pane::Pane;
use crate::text::ago;
use crate::theme::{BAD, faint};

const AXIS: usize = 7;

/// Maps ε to rows, which are counted from the bottom.
struct Scale {
    top: f64,
    rows: usize,
}

impl Scale {
    fn fitting(points: &[Point], rows: usize) -> Scale {
        let highest = |point: &Point| point.epsilon.upper.max(point.epsilon.limit * 1.25);
        let top = points.iter().map(highest).fold(0.01, f64::max).min(1.0);

        Scale { top, rows }
    }

    fn row_of(&self, value: f64) -> usize {
        cell(value / self.top, self.rows)
    }

    fn label(&self, row: usize, limit: f64) -> Span<'static> {
        if row == self.row_of(limit) {
            format!(" {limit:.2} ┤").fg(BAD)
        } else if row == 0 {
            faint("    0 ┤")
        } else if row == self.rows - 1 {
            faint(format!(" {:.2} ┤", self.top))
        } else {
            faint("      │")
        }
    }

    fn mark(&self, row: usize, epsilon: Epsilon) -> Span<'static> {
        let band = self.row_of(epsilon.lower)..=self.row_of(epsilon.upper);

        if row == self.row_of(epsilon.estimate) {
            "●".fg(color(epsilon))
        } else if row == self.row_of(epsilon.limit) {
            "╌".fg(BAD)
        } else if band.contains(&row) {
            "░".fg(color(epsilon))
        } else {
            " ".into()
        }
    }
}

pub fn draw(pane: &mut Pane, points: &[Point], now: Time) {
    let width = pane.width().saturating_sub(AXIS + 1);
    let height = pane.height().saturating_sub(1);
    let points = &points[points.len().saturating_sub(width)..];
    let Some((first, last)) = points.first().zip(points.last()) else {
        return pane.line(faint("  No challenge has been answered yet."));
    };

    let scale = Scale::fitting(points, height);
    for row in (0..height).rev() {
        let mut line = Line::from(scale.label(row, last.epsilon.limit));
        for column in 0..width {
            let point = &points[column * points.len() / width];
            line.push_span(scale.mark(row, point.epsilon));
        }
        pane.line(line);
    }

    let from = format!("{:AXIS$}{}", "", ago(now, Some(first.time)));
    let to = format!("{} ", ago(now, Some(last.time)));
    pane.ends(faint(from).into(), faint(to).into());
}
