//! A part of the screen that is filled line by line. All text reaches the terminal through it,
//! cleaned and cut to size, and what does not fit is left out.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

use crate::text::{clean, wrap};
use crate::theme::faint;

pub struct Pane<'a> {
    buffer: &'a mut Buffer,
    /// What is still free.
    pub area: Rect,
}

fn at_most(wanted: usize, room: u16) -> u16 {
    wanted.min(room.into()) as u16
}

/// Cleans a line, and cuts or pads it to exactly `width` cells.
pub fn fit(line: Line, width: usize) -> Vec<Span<'static>> {
    let own = |span: &Span| Span::styled(clean(&span.content), line.style.patch(span.style));
    let spans = Vec::from_iter(line.spans.iter().map(own));
    let cut = width > 0 && spans.iter().map(Span::width).sum::<usize>() > width;

    let mut kept = Vec::new();
    let mut room = width - usize::from(cut);
    for span in &spans {
        let (text, cells) = prefix(span, room);
        room -= cells;

        let whole = text.len() == span.content.len();
        kept.push(Span::styled(text, span.style));
        if !whole {
            break;
        }
    }

    if cut {
        kept.push(faint("…"));
    }
    kept.push(" ".repeat(room).into());
    kept
}

/// As much of a span as fits in `room`, and the cells that it takes.
fn prefix(span: &Span, room: usize) -> (String, usize) {
    let mut text = String::new();
    let mut used = 0;

    for grapheme in span.styled_graphemes(Style::new()) {
        let cells = Span::raw(grapheme.symbol).width();
        if used + cells > room {
            break;
        }
        text.push_str(grapheme.symbol);
        used += cells;
    }
    (text, used)
}

impl<'a> Pane<'a> {
    pub fn new(buffer: &'a mut Buffer, area: Rect) -> Pane<'a> {
        Pane {
            area: area.intersection(buffer.area),
            buffer,
        }
    }

    pub fn width(&self) -> usize {
        self.area.width.into()
    }

    pub fn height(&self) -> usize {
        self.area.height.into()
    }

    pub fn top(&mut self, rows: usize) -> Pane<'_> {
        let area = Rect {
            height: at_most(rows, self.area.height),
            ..self.area
        };
        self.area.y = area.bottom();
        self.area.height -= area.height;

        Pane {
            buffer: self.buffer,
            area,
        }
    }

    pub fn bottom(&mut self, rows: usize) -> Pane<'_> {
        let height = at_most(rows, self.area.height);
        self.area.height -= height;

        Pane {
            area: Rect {
                y: self.area.bottom(),
                height,
                ..self.area
            },
            buffer: self.buffer,
        }
    }

    pub fn skip(&mut self, rows: usize) {
        self.top(rows);
    }

    pub fn line<'b>(&mut self, line: impl Into<Line<'b>>) {
        self.styled(line, Style::new());
    }

    /// With a style over the whole width.
    pub fn styled<'b>(&mut self, line: impl Into<Line<'b>>, style: Style) {
        let Pane { buffer, area } = self.top(1);
        if !area.is_empty() {
            let line = Line::from(fit(line.into(), area.width.into()));
            buffer.set_line(area.x, area.y, &line, area.width);
            buffer.set_style(area, style);
        }
    }

    /// `right` is left out unless both fit.
    pub fn ends<'b>(&mut self, mut left: Line<'b>, right: Line<'b>) {
        if let Some(gap @ 1..) = self.width().checked_sub(left.width() + right.width()) {
            left.push_span(" ".repeat(gap));
            left.spans.extend(right.spans);
        }
        self.line(left);
    }

    pub fn paragraph(&mut self, text: &str, style: Style) {
        for line in wrap(text, self.width().saturating_sub(2)) {
            self.line(Span::styled(format!(" {line}"), style));
        }
    }

    pub fn rule(&mut self, title: &str, remark: &str) {
        let mut line = Line::from(vec![faint("─ "), title.bold(), " ".into()]);
        if !remark.is_empty() {
            line.push_span(faint(format!("{remark} ")));
        }

        let rest = self.width().saturating_sub(line.width());
        line.push_span(faint("─".repeat(rest)));
        self.line(line);
    }
}
