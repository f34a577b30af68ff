//! Combinations over the scalar field of BLS12-381. An answer is 133 scalars and a point of G1.

use super::{Equation, Field};
use crate::algebra::bls::{G1, Scalar};
use crate::geometry::BLOCK;

pub(crate) const TAG_BYTES: u8 = G1::BYTES as u8;
/// Any 31 bytes are a scalar.
const SECTOR: usize = 31;
pub(crate) const SECTORS: usize = BLOCK.div_ceil(SECTOR);
const SCALARS: usize = SECTORS * Scalar::BYTES;

pub(super) struct Prime;

pub(crate) fn sectors(block: &[u8]) -> impl Iterator<Item = Scalar> {
    block.chunks(SECTOR).map(Scalar::from_short)
}

/// SW's μ and σ, if every scalar is reduced and σ is on the curve.
pub(crate) fn parse(answer: &[u8]) -> Option<(Vec<Scalar>, G1)> {
    let (scalars, point) = answer.split_at_checked(SCALARS)?;
    scalars
        .as_chunks()
        .0
        .iter()
        .map(Scalar::from_bytes)
        .collect::<Option<_>>()
        .zip(G1::from_bytes(point))
}

fn write(mu: &[Scalar], sigma: G1) -> Vec<u8> {
    mu.iter()
        .flat_map(|scalar| scalar.to_bytes())
        .chain(sigma.to_bytes())
        .collect()
}

fn add_multiple(row: &mut [Scalar], factor: Scalar, other: impl Iterator<Item = Scalar>) {
    row.iter_mut()
        .zip(other)
        .for_each(|(sum, term)| *sum = *sum + factor * term);
}

impl Field for Prime {
    fn answer_bytes(&self) -> usize {
        SCALARS + G1::BYTES
    }

    fn zero(&self) -> Vec<u8> {
        write(&[Scalar::default(); SECTORS], G1::default())
    }

    fn add(
        &self,
        answer: &mut [u8],
        coefficients: &[u128],
        blocks: &[&[u8]],
        tags: &[&[u8]],
    ) -> bool {
        let tags: Option<Vec<G1>> = tags.iter().map(|tag| G1::from_bytes(tag)).collect();
        let Some(((mut mu, sigma), tags)) = parse(answer).zip(tags) else {
            return false;
        };
        coefficients
            .iter()
            .zip(blocks)
            .for_each(|(&by, block)| add_multiple(&mut mu, by.into(), sectors(block)));
        answer.copy_from_slice(&write(&mu, sigma + G1::short_sum(&tags, coefficients)));
        true
    }

    fn solve(&self, equations: Vec<Equation>, known: &[&[u8]]) -> Option<Vec<Vec<u8>>> {
        let size = equations.len();
        let augmented = |(coefficients, answer): Equation| {
            let (mut mu, _) = parse(&answer)?;
            coefficients[size..]
                .iter()
                .zip(known)
                .for_each(|(&by, block)| add_multiple(&mut mu, -Scalar::from(by), sectors(block)));
            Some(Vec::from_iter(
                coefficients[..size]
                    .iter()
                    .map(|&by| Scalar::from(by))
                    .chain(mu),
            ))
        };
        let mut rows: Vec<Vec<Scalar>> = equations
            .into_iter()
            .map(augmented)
            .collect::<Option<_>>()?;
        for column in 0..size {
            let found = (column..size).find(|&row| rows[row][column] != Scalar::default())?;
            rows.swap(column, found);
            let inverse = rows[column][column].inverse();
            let pivot = Vec::from_iter(rows[column].iter().map(|&entry| entry * inverse));
            for row in &mut rows {
                let factor = -row[column];
                add_multiple(&mut row[column..], factor, pivot[column..].iter().copied());
            }
            rows[column] = pivot;
        }
        let block = |row: Vec<Scalar>| {
            row[size..]
                .iter()
                .flat_map(|sector| sector.to_bytes().into_iter().take(SECTOR))
                .take(BLOCK)
                .collect()
        };
        Some(rows.into_iter().map(block).collect())
    }
}
