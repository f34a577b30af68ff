//! The inner codes of BJO's Table 1: products of two Reed-Solomon codes.

mod decode;

use crate::algebra::gf256::{mul, vanishing};
use crate::algebra::rs::{CHECKS, Code};
use crate::bounds::InnerParameters;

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

    /// For each kind of symbol: its share of all, and how many blocks it depends on.
    pub(crate) fn weights(&self) -> Vec<(f64, usize)> {
        let kinds = |code: &Code| {
            let plain = code.k() as f64 / code.n() as f64;
            vec![(plain, 1), (1.0 - plain, code.k())]
        };
        let columns = kinds(self.across);
        let row = |(a, v): (f64, usize)| columns.iter().map(move |&(b, w)| (a * b, v * w));
        self.down
            .map_or(vec![(1.0, 1)], kinds)
            .into_iter()
            .flat_map(row)
            .collect()
    }

    /// The symbol that is block `place` of the message.
    pub(crate) fn symbol_of(&self, place: usize) -> usize {
        place / self.across.k() * self.width() + place % self.across.k()
    }

    /// The places in the message that `symbol` depends on, with their factors.
    pub(crate) fn terms(&self, symbol: usize) -> Vec<(usize, u8)> {
        let rows = self
            .down
            .map_or(vec![(0, 1)], |down| down.terms(symbol / self.width()));
        let columns = self.across.terms(symbol % self.width());
        let row_terms = |(row, a): (usize, u8)| {
            columns
                .iter()
                .map(move |&(column, b)| (row * self.across.k() + column, mul(a, b)))
        };
        rows.into_iter().flat_map(row_terms).collect()
    }

    /// All symbols of the codeword of `message`.
    pub(crate) fn encode(&self, message: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        let size = message[0].len();
        let parity = |code: &Code, message: Vec<&[u8]>| {
            let mut parity = vec![vec![0; size]; CHECKS];
            code.encode(
                &message,
                &mut Vec::from_iter(parity.iter_mut().map(Vec::as_mut_slice)),
            );
            parity
        };
        let mut grid: Vec<Vec<u8>> = Vec::with_capacity(self.length());
        for block in message {
            grid.push(block);
            if grid.len() % self.width() == self.across.k() {
                let row = grid[grid.len() - self.across.k()..]
                    .iter()
                    .map(Vec::as_slice);
                grid.extend(parity(self.across, row.collect()));
            }
        }
        if let Some(down) = self.down {
            grid.resize(self.length(), Vec::new());
            for column in 0..self.width() {
                let top = grid[column..].iter().step_by(self.width()).take(down.k());
                for (row, symbol) in
                    (down.k()..).zip(parity(down, top.map(Vec::as_slice).collect()))
                {
                    grid[row * self.width() + column] = symbol;
                }
            }
        }
        grid
    }

    /// One symbol of the lightest codeword that has no zero in its message.
    pub(crate) fn nearest_codeword(&self, symbol: usize) -> u8 {
        let at = |code: &Code, x: usize| match x > code.k() {
            true => 0,
            false => vanishing(x, code.k() + 1..code.n()),
        };
        let down = self.down.map_or(1, |down| at(down, symbol / self.width()));
        mul(down, at(self.across, symbol % self.width()))
    }
}
