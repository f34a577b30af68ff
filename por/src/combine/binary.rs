//! Combinations over GF(2^128). An answer is a block and a tag.

use super::{Equation, Field};
use crate::algebra::gf128::{self, SECTOR};
use crate::algebra::kernel;
use crate::geometry::BLOCK;

pub(crate) const TAG_BYTES: u8 = SECTOR as u8;

pub(super) struct Binary;

impl Field for Binary {
    fn answer_bytes(&self) -> usize {
        BLOCK + SECTOR
    }

    fn cheapest_weight(&self) -> usize {
        8
    }

    fn zero(&self) -> Vec<u8> {
        vec![0; self.answer_bytes()]
    }

    fn add(
        &self,
        answer: &mut [u8],
        coefficients: &[u128],
        blocks: &[&[u8]],
        tags: &[&[u8]],
    ) -> bool {
        let (block, tag) = answer.split_at_mut(BLOCK);
        kernel::add_wide(block, coefficients, blocks);

        let tag_sum = kernel::inner_product(&gf128::bytes(coefficients), &tags.concat());
        kernel::xor(tag, &tag_sum.to_le_bytes());
        true
    }

    fn solve(&self, equations: Vec<Equation>, known: &[&[u8]]) -> Option<Vec<Vec<u8>>> {
        let unknown = equations.len();

        let mut matrix = Vec::with_capacity(unknown);
        let mut sums = Vec::with_capacity(unknown);
        for mut equation in equations {
            let known_coefficients = equation.coefficients.split_off(unknown);
            kernel::add_wide(&mut equation.answer[..BLOCK], &known_coefficients, known);
            matrix.push(equation.coefficients);
            sums.push(equation.answer);
        }

        let inverse = gf128::invert_matrix(&matrix)?;
        let sums: Vec<&[u8]> = sums.iter().map(Vec::as_slice).collect();

        let block = |factors: Vec<u128>| {
            let mut block = vec![0; BLOCK];
            kernel::add_wide(&mut block, &factors, &sums);
            block
        };
        Some(inverse.into_iter().map(block).collect())
    }
}
