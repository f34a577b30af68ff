//! Combinations over the scalar field of BLS12-381. An answer is 133 scalars and a point of G1.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::{Equation, Field};
use crate::algebra::bls::{G1, Scalar};
use crate::geometry::BLOCK;

pub(crate) const TAG_BYTES: u8 = G1::BYTES as u8;
/// Any 31 bytes are a scalar.
const SECTOR: usize = 31;
pub(crate) const SECTORS: usize = BLOCK.div_ceil(SECTOR);
const SCALARS: usize = SECTORS * Scalar::BYTES;

/// Tags whose points are remembered. Each takes a square root, and an extraction asks about it up to 32 times.
const REMEMBERED: usize = 4096;

static POINTS: Mutex<BTreeMap<[u8; G1::BYTES], G1>> = Mutex::new(BTreeMap::new());

pub(super) struct Prime;

pub(crate) fn sectors(block: &[u8]) -> impl Iterator<Item = Scalar> {
    block.chunks(SECTOR).map(Scalar::from_short)
}

/// The inverse of [`sectors`].
fn block_of(sectors: &[Scalar]) -> Vec<u8> {
    sectors
        .iter()
        .flat_map(|sector| sector.to_bytes().into_iter().take(SECTOR))
        .take(BLOCK)
        .collect()
}

/// SW's μ, if every scalar is reduced.
fn mu_of(answer: &[u8]) -> Option<Vec<Scalar>> {
    let (scalars, _) = answer.get(..SCALARS)?.as_chunks();
    scalars.iter().map(Scalar::from_bytes).collect()
}

/// That and σ, if it is on the curve.
pub(crate) fn parse(answer: &[u8]) -> Option<(Vec<Scalar>, G1)> {
    let mu = mu_of(answer)?;
    let sigma = G1::from_bytes(&answer[SCALARS..])?;
    Some((mu, sigma))
}

fn point_of(tag: &[u8]) -> Option<G1> {
    let tag: [u8; G1::BYTES] = tag.try_into().ok()?;
    if let Some(&point) = POINTS.lock().get(&tag) {
        return Some(point);
    }

    let point = G1::from_bytes(&tag)?;
    let mut points = POINTS.lock();
    if points.len() >= REMEMBERED {
        points.clear();
    }
    points.insert(tag, point);
    Some(point)
}

fn write(mu: &[Scalar], sigma: G1) -> Vec<u8> {
    mu.iter()
        .flat_map(|scalar| scalar.to_bytes())
        .chain(sigma.to_bytes())
        .collect()
}

fn add_multiple(row: &mut [Scalar], factor: Scalar, other: impl Iterator<Item = Scalar>) {
    for (sum, term) in row.iter_mut().zip(other) {
        *sum = *sum + factor * term;
    }
}

/// The coefficients of the `unknown` blocks, and then μ without the share of the `known` ones.
fn augmented_row(equation: Equation, unknown: usize, known: &[&[u8]]) -> Option<Vec<Scalar>> {
    let mut mu = mu_of(&equation.answer)?;
    let (of_unknown, of_known) = equation.coefficients.split_at(unknown);

    for (&coefficient, block) in of_known.iter().zip(known) {
        add_multiple(&mut mu, -Scalar::from(coefficient), sectors(block));
    }

    let left_side = of_unknown.iter().copied().map(Scalar::from);
    Some(left_side.chain(mu).collect())
}

/// Gauss-Jordan elimination, which leaves the identity on the left. `None` if that is singular.
fn eliminate(mut rows: Vec<Vec<Scalar>>) -> Option<Vec<Vec<Scalar>>> {
    let size = rows.len();

    for column in 0..size {
        let pivot_row = (column..size).find(|&row| rows[row][column] != Scalar::default())?;
        rows.swap(column, pivot_row);

        let inverse = rows[column][column].inverse();
        let pivot = Vec::from_iter(rows[column].iter().map(|&entry| entry * inverse));

        for row in &mut rows {
            let factor = -row[column];
            add_multiple(&mut row[column..], factor, pivot[column..].iter().copied());
        }
        rows[column] = pivot;
    }
    Some(rows)
}

impl Field for Prime {
    fn answer_bytes(&self) -> usize {
        SCALARS + G1::BYTES
    }

    fn cheapest_weight(&self) -> usize {
        2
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
        let tags: Option<Vec<G1>> = tags.iter().map(|tag| point_of(tag)).collect();
        let Some(tags) = tags else {
            return false;
        };
        let Some((mut mu, sigma)) = parse(answer) else {
            return false;
        };

        for (&coefficient, block) in coefficients.iter().zip(blocks) {
            add_multiple(&mut mu, coefficient.into(), sectors(block));
        }
        let sigma = sigma + G1::short_sum(&tags, coefficients);

        answer.copy_from_slice(&write(&mu, sigma));
        true
    }

    fn solve(&self, equations: Vec<Equation>, known: &[&[u8]]) -> Option<Vec<Vec<u8>>> {
        let unknown = equations.len();
        let rows = equations
            .into_iter()
            .map(|equation| augmented_row(equation, unknown, known))
            .collect::<Option<_>>()?;

        let solved = eliminate(rows)?;
        Some(solved.iter().map(|row| block_of(&row[unknown..])).collect())
    }
}
