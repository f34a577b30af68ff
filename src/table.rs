//! Plain text in columns.

use unicode_width::UnicodeWidthStr;
use wire::text::printable;

/// The lines of a table; none if it has no rows.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let mut cells = vec![header.map(str::to_owned)];
    for row in rows {
        cells.push(row.map(|cell| printable(&cell)));
    }
    if cells.len() == 1 {
        return Vec::new();
    }

    let widest = |column: usize| cells.iter().map(|row| row[column].width()).max();
    let widths: [usize; N] = std::array::from_fn(|column| widest(column).unwrap_or(0));

    cells.iter().map(|row| line(row, &widths)).collect()
}

fn line(row: &[String], widths: &[usize]) -> String {
    let mut line = String::new();
    for (cell, width) in row.iter().zip(widths) {
        line += cell;
        line += &" ".repeat(width + 2 - cell.width());
    }

    line.trim_end().to_owned()
}
