//! One symbol of a product code over a random set of blocks (BJO 4.2).

use std::io;

use super::Inner;
use crate::bounds::{WeightClass, theorem2};
use crate::challenge::{Answer, Basis, Challenge};
use crate::extract::Extraction;
use crate::extract::majority::{self, Reading, Set, SetCode, SetSize};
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
        let seed = stream.seed();
        let start = stream.below(shape.blocks()) as u32;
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

    fn weights(&self, _: Shape) -> Vec<WeightClass> {
        self.product.weights()
    }

    fn limit(&self, geometry: Geometry) -> f64 {
        let inner = self.product.as_published();
        theorem2(inner, geometry.parity, geometry.stripes()).epsilon_limit
    }

    fn table_code(&self) -> Option<u8> {
        Some(self.code)
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self)
    }
}

impl SetCode for Symbol {
    fn size(&self) -> SetSize {
        SetSize {
            blocks: self.product.dimension(),
            answer_blocks: self.product.length(),
        }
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

    fn read(
        &self,
        _: &Set,
        answers: Vec<Option<Answer>>,
        fingerprinter: &Fingerprinter,
    ) -> Reading {
        match self.product.decode(answers, fingerprinter) {
            Ok(decoded) => Reading::decoded(decoded.message, decoded.margin, decoded.corrections),
            Err(mut answers) => {
                // The answers that are plain blocks still count for something.
                let plain_blocks = (0..self.product.dimension())
                    .map(|place| answers[self.product.symbol_of(place)].take())
                    .collect();
                Reading::guessed(plain_blocks)
            }
        }
    }
}
