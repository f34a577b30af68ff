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
        kernel::xor(
            tag,
            &kernel::inner_product(&gf128::bytes(coefficients), &tags.concat()).to_le_bytes(),
        );
        true
    }

    fn solve(&self, mut equations: Vec<Equation>, known: &[&[u8]]) -> Option<Vec<Vec<u8>>> {
        let unknown = equations.len();
        for (coefficients, answer) in &mut equations {
            kernel::add_wide(
                &mut answer[..BLOCK],
                &coefficients.split_off(unknown),
                known,
            );
        }
        let (matrix, sums): (Vec<_>, Vec<_>) = equations.into_iter().unzip();
        let sums: Vec<&[u8]> = sums.iter().map(Vec::as_slice).collect();
        let block = |factors: Vec<u128>| {
            let mut block = vec![0; BLOCK];
            kernel::add_wide(&mut block, &factors, &sums);
            block
        };
        Some(
            gf128::invert_matrix(&matrix)?
                .into_iter()
                .map(block)
                .collect(),
        )
    }
}
