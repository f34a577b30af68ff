//! Columns that grow with the screen.

use std::ops::RangeInclusive;

use ratatui::style::{Color, Modifier, Style};
use ratatui::text::Line;

use super::pane::{Pane, fit};
use crate::list::List;
use crate::theme::faint;

pub struct Column<'a> {
    title: &'a str,
    least: usize,
    most: usize,
    /// The width of the narrowest screen that shows it.
    shown_from: usize,
}

impl<'a> Column<'a> {
    pub fn fixed(title: &'a str, width: usize) -> Column<'a> {
        Column::growing(title, width..=width)
    }

    pub fn growing(title: &'a str, widths: RangeInclusive<usize>) -> Column<'a> {
        let (least, most) = widths.into_inner();
        Column {
            title,
            least,
            most,
            shown_from: 0,
        }
    }

    /// Leaves it off a screen that is narrower than this.
    pub fn shown_from(self, screen: usize) -> Column<'a> {
        Column {
            shown_from: screen,
            ..self
        }
    }
}

pub struct Table {
    widths: Vec<usize>,
}

/// The width that shows each of `names` whole, within reason.
pub fn widest<'a>(names: impl Iterator<Item = &'a String>, least: usize) -> usize {
    names
        .map(|name| Line::raw(name).width())
        .max()
        .unwrap_or(0)
        .clamp(least, 32)
}

/// Gives each column its least width, and then shares out the rest a cell at a time. A column that
/// is not shown gets none.
fn widths(columns: &[Column], screen: usize) -> Vec<usize> {
    let least = |column: &Column| {
        if screen >= column.shown_from {
            column.least
        } else {
            0
        }
    };
    let mut widths = Vec::from_iter(columns.iter().map(least));

    let shown = widths.iter().filter(|&&width| width > 0);
    let used: usize = shown.map(|width| width + 1).sum();
    let mut spare = screen.saturating_sub(used + 1);

    for _ in 0..screen {
        for (width, column) in widths.iter_mut().zip(columns) {
            if spare > 0 && (1..column.most).contains(width) {
                *width += 1;
                spare -= 1;
            }
        }
    }
    widths
}

impl Table {
    /// Draws the titles.
    pub fn begin(pane: &mut Pane, columns: &[Column]) -> Table {
        let table = Table {
            widths: widths(columns, pane.width()),
        };

        let titles = columns.iter().map(|column| faint(column.title).into());
        table.row(pane, titles);
        table
    }

    pub fn width(&self, column: usize) -> usize {
        self.widths[column]
    }

    pub fn row<'a>(&self, pane: &mut Pane, cells: impl IntoIterator<Item = Line<'a>>) {
        pane.line(self.line(" ", cells));
    }

    fn selected_row(&self, pane: &mut Pane, cells: Vec<Line>) {
        let highlight = Style::new()
            .fg(Color::Reset)
            .reversed()
            .remove_modifier(Modifier::DIM);
        pane.styled(self.line("▸", cells), highlight);
    }

    fn line<'a>(
        &self,
        marker: &'static str,
        cells: impl IntoIterator<Item = Line<'a>>,
    ) -> Line<'static> {
        let mut line = Line::from(marker);
        for (cell, &width) in cells.into_iter().zip(&self.widths) {
            if width > 0 {
                line.push_span(" ");
                line.spans.extend(fit(cell, width));
            }
        }
        line
    }

    /// Draws the rows of a list that fit, and asks `cells` for no others.
    pub fn list<'a>(
        &self,
        pane: &mut Pane,
        list: &List,
        none: &str,
        mut cells: impl FnMut(usize) -> Vec<Line<'a>>,
    ) {
        if list.rows.is_empty() {
            let why = if list.filter.is_empty() {
                none
            } else {
                "Nothing matches the filter; Esc clears it."
            };
            pane.line(format!("  {why}"));
        }

        for row in list.window(pane.height()) {
            let cells = cells(list.rows[row]);
            if list.selected == Some(row) {
                self.selected_row(pane, cells);
            } else {
                self.row(pane, cells);
            }
        }
    }
}
