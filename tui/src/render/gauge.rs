//! Pictures that are one line high.

use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use snapshot::{Epsilon, Point, Round};

use crate::text::rate;
use crate::theme::{BAD, BUSY, GOOD, WARN, faint};

/// Which of `cells` cells a share from 0 to 1 falls in.
pub fn cell(share: f64, cells: usize) -> usize {
    ((share * cells as f64) as usize).min(cells.saturating_sub(1))
}

pub fn color(epsilon: Epsilon) -> Color {
    if epsilon.estimate >= epsilon.limit {
        BAD
    } else if epsilon.estimate == 0.0 && epsilon.upper < epsilon.limit {
        GOOD
    } else {
        WARN
    }
}

pub fn estimate(epsilon: Option<Epsilon>) -> Line<'static> {
    match epsilon {
        Some(epsilon) => Span::raw(rate(epsilon.estimate)).into(),
        None => faint("-").into(),
    }
}

pub fn figures(epsilon: Option<Epsilon>) -> String {
    let Some(epsilon) = epsilon else {
        return String::new();
    };

    let upper = rate(epsilon.upper);
    format!("{:.2}–{upper} / {:.2}", epsilon.lower, epsilon.limit)
}

/// Each side of the limit has its own scale, so that the limits of all rows line up.
pub fn interval(epsilon: Option<Epsilon>, width: usize) -> Line<'static> {
    let Some(epsilon) = epsilon.filter(|_| width >= 4) else {
        return Line::default();
    };

    let limit = width * 2 / 3;
    let place = |value: f64| {
        if value < epsilon.limit {
            cell(value / epsilon.limit, limit)
        } else {
            let excess = (value - epsilon.limit) / (1.0 - epsilon.limit);
            limit + 1 + cell(excess, width - limit - 1)
        }
    };
    let estimate = place(epsilon.estimate);
    let band = place(epsilon.lower)..=place(epsilon.upper);

    let mark = |at: usize| match at {
        _ if at == limit => "│".into(),
        _ if at == estimate => "●".fg(color(epsilon)),
        _ if band.contains(&at) => "━".fg(color(epsilon)),
        _ => faint("·"),
    };
    (0..width).map(mark).collect()
}

/// A full bar is at the limit or past it, and only zero is flat.
pub fn sparkline(history: &[Point], width: usize) -> Line<'static> {
    let bar = |Point { epsilon, .. }: &Point| {
        let height = match epsilon.estimate / epsilon.limit {
            1.0.. => 7,
            0.0 => 0,
            share => 1 + cell(share, 6),
        };
        ["▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"][height].fg(color(*epsilon))
    };

    let latest = &history[history.len().saturating_sub(width)..];
    latest.iter().map(bar).collect()
}

pub fn bar(share: f64, width: usize, color: Color) -> [Span<'static>; 2] {
    let full = ((share * width as f64) as usize).min(width);
    ["━".repeat(full).fg(color), faint("·".repeat(width - full))]
}

/// How far the round is, and towards which verdict.
pub fn round(round: Option<Round>, width: usize) -> Line<'static> {
    let Some(round) = round else {
        return Line::default();
    };

    let percent = (round.progress() * 100.0).floor();
    let (figure, color) = if round.score > 0.0 {
        (format!("▲{percent:>3.0}%").fg(BAD), BAD)
    } else {
        (format!(" {percent:>3.0}%").into(), BUSY)
    };

    let mut line = Line::from(figure);
    if width >= 9 {
        line.push_span(" ");
        line.spans.extend(bar(round.progress(), width - 6, color));
    }
    line
}

/// The test's score between its two boundaries.
pub fn score(round: Round, width: usize) -> Line<'static> {
    let left = format!(" certifies {:.1} ├", round.certifies_at).fg(GOOD);
    let right = format!("┤ {:+.1} condemns ", round.condemns_at).fg(BAD);
    let cells = width.saturating_sub(left.width() + right.width());

    let range = round.condemns_at - round.certifies_at;
    let place = |score: f64| cell((score - round.certifies_at) / range, cells);
    let zero = place(0.0);
    let score = place(round.score);

    let color = if round.score > 0.0 { BAD } else { BUSY };
    let mark = |at: usize| match at {
        _ if at == score => "●".fg(color),
        _ if at == zero => "0".into(),
        _ if (zero.min(score)..zero.max(score)).contains(&at) => "━".fg(color),
        _ => faint("·"),
    };

    let mut line = Line::from(left);
    line.spans.extend((0..cells).map(mark));
    line.push_span(right);
    line
}
