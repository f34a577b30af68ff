//! Decodes a product code from answers that may be wrong or withheld.
//!
//! The search for errors runs on secret fingerprints of the answers. The blocks themselves are
//! then only interpolated from the answers that proved right.

use super::Product;
use crate::algebra::kernel;
use crate::algebra::rs::{CHECKS, Code, interpolation};
use crate::fingerprint::{Fingerprinter, PRINT, Print};

/// Sweeps over rows and columns before iterating is given up.
const SWEEPS: usize = 24;

pub(crate) struct Decoded {
    pub(crate) message: Vec<Vec<u8>>,
    /// Answers that were wrong.
    pub(crate) corrections: usize,
    /// The distance, less two for each wrong answer and one for each withheld. Where this is
    /// positive no other codeword is as near.
    pub(crate) margin: i64,
}

/// A row or a column of the grid.
struct Line {
    code: &'static Code,
    symbols: Vec<usize>,
}

/// Corrects one row or column. Returns twice its errors plus its erasures.
fn correct(code: &Code, line: &mut [Option<Print>]) -> Option<usize> {
    let erased: Vec<usize> = (0..line.len()).filter(|&x| line[x].is_none()).collect();
    let word: Vec<&[u8]> = line
        .iter()
        .map(|print| &print.as_ref().unwrap_or(&[0; PRINT])[..])
        .collect();

    let corrections = code.residue(&word).correct(&erased)?;
    for (position, error) in &corrections {
        kernel::xor(line[*position].get_or_insert([0; PRINT]), error);
    }

    Some(2 * corrections.len() - erased.len())
}

impl Line {
    /// Computes the missing symbols that are wanted, if enough are present. Returns whether it
    /// computed any.
    fn interpolate(&self, grid: &mut [Option<Vec<u8>>], is_wanted: impl Fn(usize) -> bool) -> bool {
        let is_present = |&x: &usize| grid[self.symbols[x]].is_some();
        let positions = 0..self.code.n();
        let (mut known, mut wanted): (Vec<usize>, Vec<usize>) = positions.partition(is_present);
        if wanted.len() > CHECKS {
            return false;
        }

        known.truncate(self.code.k());
        wanted.retain(|&x| is_wanted(self.symbols[x]));
        if wanted.is_empty() {
            return false;
        }

        let rows = interpolation(&known, wanted.iter().copied());
        for (&x, factors) in wanted.iter().zip(rows) {
            let inputs: Vec<&[u8]> = known
                .iter()
                .filter_map(|&y| grid[self.symbols[y]].as_deref())
                .collect();

            let mut symbol = vec![0; inputs[0].len()];
            kernel::add(&mut symbol, &factors, &inputs);
            grid[self.symbols[x]] = Some(symbol);
        }
        true
    }
}

impl Product {
    /// Right for every word with fewer than half the distance of wrong answers, and for most
    /// words with up to about a third of random ones.
    pub(crate) fn decode(
        &self,
        mut answers: Vec<Option<Vec<u8>>>,
        fingerprinter: &Fingerprinter,
    ) -> Result<Decoded, Vec<Option<Vec<u8>>>> {
        let received: Vec<Option<Print>> = answers
            .iter()
            .map(|answer| answer.as_ref().map(|block| fingerprinter.of(block)))
            .collect();
        let Some(codeword) = self.nearest(&received) else {
            return Err(answers);
        };

        let mut corrections = 0;
        for ((answer, got), right) in answers.iter_mut().zip(&received).zip(&codeword) {
            if got.is_some() && got != right {
                *answer = None;
                corrections += 1;
            }
        }

        if !self.fill(&mut answers) {
            return Err(answers);
        }

        let take = |place: usize| answers[self.symbol_of(place)].take().unwrap_or_default();
        let message = (0..self.dimension()).map(take).collect();
        Ok(Decoded {
            message,
            corrections,
            margin: self.margin(&received, &codeword),
        })
    }

    fn margin(&self, received: &[Option<Print>], codeword: &[Option<Print>]) -> i64 {
        let cost = |(got, right): (&Option<Print>, &Option<Print>)| match got {
            None => 1,
            got => 2 * i64::from(got != right),
        };

        let total_cost: i64 = received.iter().zip(codeword).map(cost).sum();
        self.distance() as i64 - total_cost
    }

    /// Every row, and then every column.
    fn lines(&self) -> Vec<Line> {
        let width = self.width();
        let length = self.length();

        let mut lines = Vec::from_iter((0..length).step_by(width).map(|first| Line {
            code: self.across,
            symbols: (first..first + width).collect(),
        }));

        if let Some(down) = self.down {
            lines.extend((0..width).map(|first| Line {
                code: down,
                symbols: (first..length).step_by(width).collect(),
            }));
        }
        lines
    }

    fn nearest(&self, received: &[Option<Print>]) -> Option<Vec<Option<Print>>> {
        let mut rows = received.to_vec();
        let costs: Vec<Option<usize>> = rows
            .chunks_mut(self.width())
            .map(|row| correct(self.across, row))
            .collect();

        let Some(down) = self.down else {
            return costs[0].map(|_| rows);
        };
        self.by_reliability(down, received, &rows, &costs)
            .or_else(|| self.by_iterating(rows))
    }

    /// Forney's generalised minimum-distance decoding. Each decoded row is one symbol of the
    /// column code, and the rows that took most correcting are erased, more at each try. One of
    /// the tries finds any codeword that lies within half the distance.
    fn by_reliability(
        &self,
        down: &Code,
        received: &[Option<Print>],
        rows: &[Option<Print>],
        costs: &[Option<usize>],
    ) -> Option<Vec<Option<Print>>> {
        let flat: Vec<u8> = rows
            .iter()
            .flat_map(|print| print.unwrap_or_default())
            .collect();
        let row_bytes = self.width() * PRINT;
        let residue = down.residue(&Vec::from_iter(flat.chunks(row_bytes)));

        let mut levels: Vec<usize> = costs.iter().flatten().copied().collect();
        levels.sort_unstable();
        levels.dedup();

        levels.into_iter().rev().find_map(|level| {
            let is_doubted = |row: &usize| costs[*row].is_none_or(|cost| cost > level);
            let erased = Vec::from_iter((0..costs.len()).filter(is_doubted));
            let corrections = residue.correct(&erased)?;

            let mut corrected = flat.clone();
            for (row, error) in corrections {
                kernel::xor(&mut corrected[row * row_bytes..], &error);
            }

            let (prints, _) = corrected.as_chunks();
            let codeword: Vec<_> = prints.iter().copied().map(Some).collect();
            (self.margin(received, &codeword) > 0).then_some(codeword)
        })
    }

    fn by_iterating(&self, mut grid: Vec<Option<Print>>) -> Option<Vec<Option<Print>>> {
        let lines = self.lines();

        for _ in 0..SWEEPS {
            let mut changed = false;
            let mut failed = false;

            for line in lines.iter().rev() {
                let mut prints: Vec<_> = line.symbols.iter().map(|&symbol| grid[symbol]).collect();
                match correct(line.code, &mut prints) {
                    Some(cost) => changed |= cost > 0,
                    None => failed = true,
                }

                for (&symbol, print) in line.symbols.iter().zip(prints) {
                    grid[symbol] = print;
                }
            }

            if !changed {
                return (!failed).then_some(grid);
            }
        }
        None
    }

    /// Interpolates the message from the symbols that are present, all of them right. The first
    /// sweep computes message symbols only, which is nearly always enough.
    #[must_use]
    fn fill(&self, grid: &mut [Option<Vec<u8>>]) -> bool {
        let message: Vec<usize> = (0..self.dimension())
            .map(|place| self.symbol_of(place))
            .collect();
        let lines = self.lines();

        for line in &lines {
            line.interpolate(grid, |symbol| message.binary_search(&symbol).is_ok());
        }

        while message.iter().any(|&symbol| grid[symbol].is_none()) {
            let mut progress = false;
            for line in &lines {
                progress |= line.interpolate(grid, |_| true);
            }
            if !progress {
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::algebra::gf256::mul;
    use crate::{Seed, Stream};

    /// Encodes a random message, lets `spoil` at the answers, and says whether it came back.
    fn survives(
        code: u8,
        seed: Seed,
        spoil: impl FnOnce(&mut [Option<Vec<u8>>], &mut Stream),
    ) -> bool {
        let product = Product::from_table(code).unwrap();
        let mut stream = Stream::new(&seed);
        let message: Vec<_> = (0..product.dimension()).map(|_| stream.bytes(64)).collect();
        let mut answers: Vec<_> = product
            .encode(message.clone())
            .into_iter()
            .map(Some)
            .collect();

        spoil(&mut answers, &mut stream);

        let decoded = product.decode(answers, &Fingerprinter::new(&stream.seed()));
        decoded.is_ok_and(|decoded| decoded.message == message)
    }

    fn pull_towards_neighbour(
        answers: &mut [Option<Vec<u8>>],
        symbols: impl Iterator<Item = usize>,
    ) {
        let product = Product::from_table(2).unwrap();
        for symbol in symbols {
            answers[symbol].as_mut().unwrap()[5] ^= mul(product.nearest_codeword(symbol), 77);
        }
    }

    #[test]
    fn a_symbol_is_the_sum_of_its_terms() {
        let mut stream = Stream::new(&Seed([1; 32]));
        for product in (1..=5).filter_map(Product::from_table) {
            let message: Vec<_> = (0..product.dimension()).map(|_| stream.bytes(1)).collect();
            let codeword = product.encode(message.clone());
            for symbol in (0..product.length()).step_by(7) {
                let terms = product.terms(symbol).into_iter();
                assert_eq!(
                    terms.fold(0, |sum, (at, factor)| sum ^ mul(factor, message[at][0])),
                    codeword[symbol][0]
                );
            }
        }
    }

    #[test]
    fn the_forged_codeword_has_the_least_weight_and_changes_every_block() {
        let product = Product::from_table(2).unwrap();
        let forged: Vec<_> = (0..4096)
            .map(|symbol| vec![product.nearest_codeword(symbol)])
            .collect();
        let message: Vec<_> = (0..1024)
            .map(|at| forged[product.symbol_of(at)].clone())
            .collect();
        assert!(message.iter().all(|block| block[0] != 0));
        assert_eq!(forged.iter().filter(|symbol| symbol[0] != 0).count(), 1089);
        assert_eq!(product.encode(message), forged);
    }

    #[test]
    fn corrects_the_square_that_stalls_rows_and_columns() {
        for side in [17, 23] {
            assert!(survives(2, Seed([2; 32]), |answers, stream| {
                for i in 0..side * side {
                    answers[i / side * 64 + i % side] = Some(stream.bytes(64));
                }
            }));
        }
    }

    #[test]
    fn iterating_reaches_three_random_errors_in_ten() {
        for seed in 0..5 {
            assert!(survives(2, Seed([seed; 32]), |answers, stream| {
                for symbol in stream.distinct(1229, 4096) {
                    answers[symbol as usize] = Some(stream.bytes(64));
                }
            }));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(2), ..Default::default() })]

        /// The hardest words lie just short of half way to another codeword, with whole rows
        /// that decode wrongly.
        #[test]
        fn corrects_544_errors_towards_another_codeword(seed: [u8; 32], per_row in 17..=33usize) {
            let ok = survives(2, Seed(seed), |answers, stream| {
                let row = |row: usize| {
                    let columns = stream.distinct(per_row, 33);
                    columns.into_iter().map(move |column| row * 64 + column as usize)
                };
                pull_towards_neighbour(answers, (0..33).flat_map(row).take(544));
            });
            prop_assert!(ok);
        }

        #[test]
        fn corrects_errors_and_refusals_within_the_distance(seed: [u8; 32], code in 1..=5u8, share in 0.0..1.0f64) {
            let budget = Product::from_table(code).unwrap().distance() - 1;
            let errors = (share * budget as f64) as usize / 2;

            let ok = survives(code, Seed(seed), |answers, stream| {
                let height = match code {
                    1 => 1,
                    4 => 96,
                    _ => 64,
                };
                let width = answers.len() / height;
                let side = 34;
                let cells = if code == 1 { side } else { side * side };

                for (i, cell) in stream.distinct(budget - errors, cells).into_iter().enumerate() {
                    let symbol = (cell / side) as usize * width + (cell % side) as usize;
                    answers[symbol] = (i < errors).then(|| stream.bytes(64));
                }
            });
            prop_assert!(ok);
        }
    }
}
