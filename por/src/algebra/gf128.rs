//! GF(2^128) modulo x^128 + x^7 + x^2 + x + 1. An element is 16 bytes, lowest power first.

use crate::algebra::kernel;

/// Bytes in an element.
pub(crate) const SECTOR: usize = 16;

/// The elements of a byte string.
pub(crate) fn elements(bytes: &[u8]) -> impl Iterator<Item = u128> {
    let (sectors, _) = bytes.as_chunks();
    sectors.iter().map(|sector| u128::from_le_bytes(*sector))
}

pub(crate) fn bytes(elements: &[u128]) -> Vec<u8> {
    elements
        .iter()
        .flat_map(|element| element.to_le_bytes())
        .collect()
}

pub(crate) fn mul(a: u128, b: u128) -> u128 {
    kernel::inner_product(&a.to_le_bytes(), &b.to_le_bytes())
}

/// `a^(2^128 − 2)`, by the Itoh-Tsujii chain.
fn invert(a: u128) -> u128 {
    let square = |x: u128, times: u32| (0..times).fold(x, |x, _| mul(x, x));

    let mut power = a;
    let mut ones = 1;
    while ones < 127 {
        power = mul(square(power, ones), power);
        power = mul(square(power, 1), a);
        ones = 2 * ones + 1;
    }

    square(power, 1)
}

/// The inverse of a square matrix, or `None` if it is singular.
pub(crate) fn invert_matrix(matrix: &[Vec<u128>]) -> Option<Vec<Vec<u128>>> {
    let size = matrix.len();
    // Whole vectors of four elements keep the rows on the fast kernel.
    let width = (2 * size).next_multiple_of(4) * SECTOR;
    let mut rows = augment_with_identity(matrix, width);

    for column in 0..size {
        let pivot_row = (column..size).find(|&row| entry(&rows[row], column) != 0)?;
        rows.swap(column, pivot_row);

        let inverse = invert(entry(&rows[column], column));
        let mut pivot = vec![0; width];
        kernel::add_wide(&mut pivot, &[inverse], &[&rows[column]]);

        for row in &mut rows {
            let factor = entry(row, column);
            kernel::add_wide(row, &[factor], &[&pivot]);
        }
        rows[column] = pivot;
    }

    let right_half = |row: &Vec<u8>| elements(row).skip(size).take(size).collect();
    Some(rows.iter().map(right_half).collect())
}

/// The rows of `[matrix | identity]`, each padded to `width` bytes.
fn augment_with_identity(matrix: &[Vec<u128>], width: usize) -> Vec<Vec<u8>> {
    let size = matrix.len();

    let mut rows = Vec::with_capacity(size);
    for (index, row) in matrix.iter().enumerate() {
        let mut augmented = bytes(row);
        augmented.resize(width, 0);
        augmented[(size + index) * SECTOR] = 1;
        rows.push(augmented);
    }
    rows
}

fn entry(row: &[u8], column: usize) -> u128 {
    elements(&row[column * SECTOR..]).next().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Seed, Stream};

    #[test]
    fn reduces_by_the_stated_polynomial() {
        assert_eq!(mul(1 << 127, 2), 0x87);
        assert_eq!(mul(1 << 64, 1 << 64), 0x87);
    }

    #[test]
    fn a_matrix_times_its_inverse_is_the_identity() {
        let mut stream = Stream::new(&Seed([1; 32]));
        for size in [1, 2, 7, 32] {
            let matrix: Vec<_> = (0..size).map(|_| stream.elements(size)).collect();
            let inverse = invert_matrix(&matrix).unwrap();
            for (i, row) in inverse.iter().enumerate() {
                for j in 0..size {
                    let sum = row
                        .iter()
                        .zip(&matrix)
                        .fold(0, |sum, (&a, b)| sum ^ mul(a, b[j]));
                    assert_eq!(sum, u128::from(i == j));
                }
            }
        }
        assert_eq!(invert_matrix(&[vec![3, 5], vec![6, 10]]), None);
    }
}
