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
    let (mut kept, mut room) = (Vec::new(), width - usize::from(cut));
    for span in &spans {
        let mut text = String::new();
        for grapheme in span.styled_graphemes(Style::new()) {
            let Some(rest) = room.checked_sub(Span::raw(grapheme.symbol).width()) else {
                break;
            };
            room = rest;
            text.push_str(grapheme.symbol);
        }
        let whole = text.len() == span.content.len();
        kept.push(Span::styled(text, span.style));
        if !whole {
            break;
        }
    }
    kept.extend(cut.then(|| faint("…")));
    kept.push(" ".repeat(room).into());
    kept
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
        (self.area.y, self.area.height) = (area.bottom(), self.area.height - area.height);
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
            left.spans.push(" ".repeat(gap).into());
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
        line.spans
            .extend((!remark.is_empty()).then(|| faint(format!("{remark} "))));
        line.spans
            .push(faint("─".repeat(self.width().saturating_sub(line.width()))));
        self.line(line);
    }
}
