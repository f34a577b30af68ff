//! The inner codes of BJO's Table 1: products of two Reed-Solomon codes.

mod decode;

use crate::algebra::gf256::{mul, vanishing};
use crate::algebra::rs::{CHECKS, Code};
use crate::bounds::{InnerParameters, WeightClass};

/// A codeword is a grid, stored row by row, with the message in its top left corner. Every row
/// is a word of `across`, and every column one of `down`.
#[derive(Clone, Copy)]
pub(crate) struct Product {
    /// `None` for a grid of one row.
    down: Option<&'static Code>,
    across: &'static Code,
}

impl Product {
    pub(crate) fn from_table(number: u8) -> Option<Product> {
        let (down, across) = match number {
            1 => (None, 223),
            2 => (Some(32), 32),
            3 => (Some(32), 64),
            4 => (Some(64), 64),
            5 => (Some(32), 223),
            _ => return None,
        };

        Some(Product {
            down: down.map(Code::of),
            across: Code::of(across),
        })
    }

    fn height(&self) -> usize {
        self.down.map_or(1, Code::n)
    }

    fn width(&self) -> usize {
        self.across.n()
    }

    pub(crate) fn length(&self) -> usize {
        self.height() * self.width()
    }

    pub(crate) fn dimension(&self) -> usize {
        self.down.map_or(1, Code::k) * self.across.k()
    }

    pub(crate) fn distance(&self) -> usize {
        self.down.map_or(1, |_| CHECKS + 1) * (CHECKS + 1)
    }

    /// The code as the paper states it, with 32 for each distance of 33.
    pub(crate) fn as_published(&self) -> InnerParameters {
        InnerParameters {
            length: self.length() as u32,
            dimension: self.dimension() as u32,
            distance: (self.down.map_or(1, |_| CHECKS) * CHECKS) as u32,
        }
    }

    /// A class for each kind of symbol.
    pub(crate) fn weights(&self) -> Vec<WeightClass> {
        let rows = match self.down {
            Some(down) => weight_classes(down),
            None => vec![WeightClass::only(1)],
        };
        let columns = weight_classes(self.across);

        let mut classes = Vec::new();
        for row in &rows {
            classes.extend(columns.iter().map(|column| WeightClass {
                share: row.share * column.share,
                blocks: row.blocks * column.blocks,
            }));
        }
        classes
    }

    /// The symbol that is block `place` of the message.
    pub(crate) fn symbol_of(&self, place: usize) -> usize {
        place / self.across.k() * self.width() + place % self.across.k()
    }

    /// The places in the message that `symbol` depends on, with their factors.
    pub(crate) fn terms(&self, symbol: usize) -> Vec<(usize, u8)> {
        let rows = match self.down {
            Some(down) => down.terms(symbol / self.width()),
            None => vec![(0, 1)],
        };
        let columns = self.across.terms(symbol % self.width());

        let row_terms = |(row, row_factor): (usize, u8)| {
            columns.iter().map(move |&(column, column_factor)| {
                let place = row * self.across.k() + column;
                (place, mul(row_factor, column_factor))
            })
        };
        rows.into_iter().flat_map(row_terms).collect()
    }

    /// All symbols of the codeword of `message`.
    pub(crate) fn encode(&self, message: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        let mut grid = self.encode_rows(message);
        if let Some(down) = self.down {
            self.encode_columns(down, &mut grid);
        }
        grid
    }

    /// The top of the grid: each row of the message, followed by its parity.
    fn encode_rows(&self, message: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        let mut grid: Vec<Vec<u8>> = Vec::with_capacity(self.length());

        for block in message {
            grid.push(block);
            if grid.len() % self.width() == self.across.k() {
                let row = &grid[grid.len() - self.across.k()..];
                let parity = parity_of(self.across, row.iter());
                grid.extend(parity);
            }
        }
        grid
    }

    fn encode_columns(&self, down: &Code, grid: &mut Vec<Vec<u8>>) {
        grid.resize(self.length(), Vec::new());

        for column in 0..self.width() {
            let top = grid[column..].iter().step_by(self.width()).take(down.k());
            let parity = parity_of(down, top);
            for (row, symbol) in (down.k()..).zip(parity) {
                grid[row * self.width() + column] = symbol;
            }
        }
    }

    /// One symbol of the lightest codeword that has no zero in its message.
    pub(crate) fn nearest_codeword(&self, symbol: usize) -> u8 {
        let row = symbol / self.width();
        let column = symbol % self.width();

        let down = self.down.map_or(1, |down| lightest_word_at(down, row));
        mul(down, lightest_word_at(self.across, column))
    }
}

/// The classes of the message symbols and of the parity symbols of one code.
fn weight_classes(code: &Code) -> Vec<WeightClass> {
    let rate = code.k() as f64 / code.n() as f64;

    let message = WeightClass {
        share: rate,
        blocks: 1,
    };
    let parity = WeightClass {
        share: 1.0 - rate,
        blocks: code.k(),
    };
    vec![message, parity]
}

fn parity_of<'a>(code: &Code, message: impl Iterator<Item = &'a Vec<u8>>) -> Vec<Vec<u8>> {
    let message = Vec::from_iter(message.map(Vec::as_slice));
    let mut parity = vec![vec![0; message[0].len()]; CHECKS];

    let mut outputs = Vec::from_iter(parity.iter_mut().map(Vec::as_mut_slice));
    code.encode(&message, &mut outputs);
    parity
}

/// Symbol `x` of the codeword that is zero everywhere after its first parity symbol.
fn lightest_word_at(code: &Code, x: usize) -> u8 {
    if x > code.k() {
        0
    } else {
        vanishing(x, code.k() + 1..code.n())
    }
}
