//! Columns that grow with the screen.

use ratatui::style::{Color, Modifier, Style};
use ratatui::text::Line;

use super::pane::{Pane, fit};
use crate::list::List;
use crate::theme::faint;

/// A title, the least and the greatest width, and the narrowest screen that shows it.
pub struct Column<'a>(pub &'a str, pub usize, pub usize, pub usize);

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

impl Table {
    /// Draws the titles.
    pub fn begin(pane: &mut Pane, columns: &[Column]) -> Table {
        let least = |column: &Column| {
            if pane.width() >= column.3 {
                column.1
            } else {
                0
            }
        };
        let mut widths = Vec::from_iter(columns.iter().map(least));
        let used: usize = widths
            .iter()
            .filter(|&&width| width > 0)
            .map(|width| width + 1)
            .sum();
        let mut spare = pane.width().saturating_sub(used + 1);
        for _ in 0..pane.width() {
            for (width, column) in widths.iter_mut().zip(columns) {
                if spare > 0 && (1..column.2).contains(width) {
                    (*width, spare) = (*width + 1, spare - 1);
                }
            }
        }
        let table = Table { widths };
        table.row(
            pane,
            false,
            columns.iter().map(|column| faint(column.0).into()),
        );
        table
    }

    pub fn width(&self, column: usize) -> usize {
        self.widths[column]
    }

    pub fn row<'a>(
        &self,
        pane: &mut Pane,
        selected: bool,
        cells: impl IntoIterator<Item = Line<'a>>,
    ) {
        let mut line = Line::from(if selected { "▸" } else { " " });
        for (cell, &width) in cells
            .into_iter()
            .zip(&self.widths)
            .filter(|(_, width)| **width > 0)
        {
            line.spans.push(" ".into());
            line.spans.extend(fit(cell, width));
        }
        let highlight = Style::new()
            .fg(Color::Reset)
            .reversed()
            .remove_modifier(Modifier::DIM);
        pane.styled(line, if selected { highlight } else { Style::new() });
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
            let filtered = "Nothing matches the filter; Esc clears it.";
            pane.line(format!(
                "  {}",
                if list.filter.is_empty() {
                    none
                } else {
                    filtered
                }
            ));
        }
        for row in list.window(pane.height()) {
            self.row(pane, list.selected == Some(row), cells(list.rows[row]));
        }
    }
}
