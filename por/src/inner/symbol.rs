//! One symbol of a product code over a random set of blocks (BJO 4.2).

use std::io;

use super::Inner;
use crate::bounds::theorem2;
use crate::challenge::{Answer, Basis, Challenge};
use crate::extract::Extraction;
use crate::extract::majority::{self, Reading, Set, SetCode};
use crate::fingerprint::Fingerprinter;
use crate::geometry::Geometry;
use crate::product::Product;
use crate::random::Stream;
use crate::shape::Shape;

pub(crate) struct Symbol {
    /// The code's number in BJO's Table 1.
    pub(crate) code: u8,
    pub(crate) product: Product,
}

impl Inner for Symbol {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        let (seed, start) = (stream.seed(), stream.below(shape.blocks()) as u32);
        let nonce = u128::from(stream.below(self.product.length() as u64));
        Challenge {
            basis: Basis::Set {
                code: self.code,
                seed,
                start,
            },
            nonce,
        }
    }

    fn weights(&self, _: Shape) -> Vec<(f64, usize)> {
        self.product.weights()
    }

    fn limit(&self, geometry: Geometry) -> f64 {
        theorem2(
            self.product.as_published(),
            geometry.parity,
            geometry.stripes(),
        )
        .epsilon_limit
    }

    fn table_code(&self) -> Option<u8> {
        Some(self.code)
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self)
    }
}

impl SetCode for Symbol {
    fn size(&self) -> (usize, usize) {
        (self.product.dimension(), self.product.length())
    }

    fn challenges(&self, set: &Set, _: Shape) -> Vec<Challenge> {
        let basis = Basis::Set {
            code: self.code,
            seed: set.order,
            start: set.start as u32,
        };
        (0..self.product.length() as u128)
            .map(|nonce| Challenge {
                basis: basis.clone(),
                nonce,
            })
            .collect()
    }

    fn read(&self, _: &Set, answers: Vec<Option<Answer>>, prints: &Fingerprinter) -> Reading {
        match self.product.decode(answers, prints) {
            Ok(decoded) => Reading::decoded(decoded.message, decoded.margin, decoded.corrections),
            // The answers that are plain blocks still count for something.
            Err(mut answers) => Reading::guessed(
                (0..self.product.dimension())
                    .map(|at| answers[self.product.symbol_of(at)].take())
                    .collect(),
            ),
        }
    }
}
