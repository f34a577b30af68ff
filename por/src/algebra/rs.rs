//! Systematic Reed-Solomon codes over GF(2^8) whose symbols are byte strings.
//!
//! A codeword is a polynomial of degree below `k` evaluated at 0, 1, … n − 1, in every byte
//! lane. These are the codes of `reed-solomon-erasure`, which fills erasures only and inverts a
//! matrix for each pattern. The decoder here also finds errors, and inverts nothing.

use std::sync::OnceLock;

use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::algebra::gf256::{div, mul, vanishing};
use crate::algebra::kernel::{self, COSET, Isa};

/// Parity symbols in every code here.
pub(crate) const CHECKS: usize = COSET;

/// A `(k + 32, k)` code, of distance 33.
pub(crate) struct Code {
    k: usize,
    /// For each parity symbol, its factor on each message symbol.
    generator: Vec<Vec<u8>>,
    /// `Σ duals[x] · word[x] · p(x)` is zero for every codeword and every `p` of degree below 32.
    duals: Vec<u8>,
    /// The same code in `reed-solomon-erasure`, for processors without vector kernels.
    portable: OnceLock<Option<ReedSolomon>>,
}

/// What must be added to some symbols of a word to make it a codeword.
pub(crate) type Corrections = Vec<(usize, Vec<u8>)>;

impl Code {
    /// The code with `k` message symbols, for `k` from 1 to 224.
    pub(crate) fn of(k: usize) -> &'static Code {
        static CODES: [OnceLock<Code>; 225] = [const { OnceLock::new() }; 225];
        CODES[k].get_or_init(|| Code::new(k))
    }

    fn new(k: usize) -> Code {
        let n = k + CHECKS;
        let message_positions = Vec::from_iter(0..k);

        Code {
            k,
            generator: interpolation(&message_positions, k..n),
            duals: (0..n).map(|x| div(1, vanishing(x, 0..n))).collect(),
            portable: OnceLock::new(),
        }
    }

    pub(crate) fn k(&self) -> usize {
        self.k
    }

    pub(crate) fn n(&self) -> usize {
        self.k + CHECKS
    }

    /// The message symbols that symbol `position` depends on, with their factors.
    pub(crate) fn terms(&self, position: usize) -> Vec<(usize, u8)> {
        match position.checked_sub(self.k) {
            None => vec![(position, 1)],
            Some(check) => self.generator[check].iter().copied().enumerate().collect(),
        }
    }

    /// Computes the 32 parity symbols of `k` message symbols, all of one length.
    pub(crate) fn encode(&self, message: &[&[u8]], parity: &mut [&mut [u8]]) {
        if kernel::extend(message, parity) {
            return;
        }

        if Isa::current() == Isa::Portable
            && let Some(encoder) = self.portable_encoder()
            && encoder.encode_sep(message, parity).is_ok()
        {
            return;
        }

        for (symbol, factors) in parity.iter_mut().zip(&self.generator) {
            symbol.fill(0);
            kernel::add(symbol, factors, message);
        }
    }

    fn portable_encoder(&self) -> Option<&ReedSolomon> {
        self.portable
            .get_or_init(|| ReedSolomon::new(self.k, CHECKS).ok())
            .as_ref()
    }

    /// What is left of a word's parity once that of its message is taken away. It has the
    /// word's syndromes, so decoding needs nothing else.
    pub(crate) fn residue(&self, word: &[&[u8]]) -> Residue<'_> {
        let width = word[0].len();
        let mut bytes = vec![0; CHECKS * width];

        let mut parity: Vec<&mut [u8]> = bytes.chunks_mut(width).collect();
        self.encode(&word[..self.k], &mut parity);
        for (computed, received) in parity.iter_mut().zip(&word[self.k..]) {
            kernel::xor(computed, received);
        }

        Residue {
            code: self,
            width,
            bytes,
        }
    }
}

/// For each of the `wanted` positions, its factors on the symbols at the `known` ones.
pub(crate) fn interpolation(known: &[usize], wanted: impl Iterator<Item = usize>) -> Vec<Vec<u8>> {
    let vanishing_at = |x: usize| vanishing(x, known.iter().copied());
    let weights: Vec<u8> = known.iter().map(|&x| vanishing_at(x)).collect();

    let row = |x: usize| {
        let numerator = vanishing_at(x);
        known
            .iter()
            .zip(&weights)
            .map(|(&y, &weight)| div(numerator, mul(weight, (x ^ y) as u8)))
            .collect()
    };
    wanted.map(row).collect()
}

/// See [`Code::residue`].
pub(crate) struct Residue<'a> {
    code: &'a Code,
    width: usize,
    bytes: Vec<u8>,
}

impl Residue<'_> {
    /// Corrects the `erased` symbols and `e` others, provided that `2e + erased ≤ 32`.
    #[must_use]
    pub(crate) fn correct(&self, erased: &[usize]) -> Option<Corrections> {
        if erased.len() > CHECKS {
            return None;
        }

        // Errors found in one lane are erased in all, which keeps the proviso true for the rest.
        let mut suspects = erased.to_vec();
        while let Some(syndromes) = self.unexplained(&suspects) {
            suspects.extend(self.locate(&syndromes, &suspects)?);
            if 2 * suspects.len() - erased.len() > CHECKS {
                return None;
            }
        }

        Some(self.error_values(&suspects, &suspects))
    }

    /// Corrects up to 32 `erased` symbols of a word that is known to be right elsewhere.
    #[must_use]
    pub(crate) fn fill(&self, erased: &[usize]) -> Corrections {
        // Giving up the parity that is not needed leaves a square system.
        let spare = (self.code.k..self.code.n())
            .rev()
            .filter(|x| !erased.contains(x));
        let suspects: Vec<usize> = erased.iter().copied().chain(spare).take(CHECKS).collect();

        self.error_values(erased, &suspects)
    }

    /// The errors at `wanted`, if all errors lie among `suspects`: the check polynomial that
    /// vanishes on every other suspect sees just one.
    fn error_values(&self, wanted: &[usize], suspects: &[usize]) -> Corrections {
        let weights = self.weights(suspects);

        let error_at = |&position: &usize| {
            let own_weight = self.weight(position, suspects);
            let factor = |(x, &weight): (usize, &u8)| {
                if x == position {
                    1
                } else {
                    div(weight, mul(own_weight, (x ^ position) as u8))
                }
            };

            let factors: Vec<u8> = (self.code.k..).zip(&weights).map(factor).collect();
            (position, self.combine(&factors))
        };
        wanted.iter().map(error_at).collect()
    }

    /// At `x`, the check that vanishes on all `suspects` other than `x`.
    fn weight(&self, x: usize, suspects: &[usize]) -> u8 {
        mul(self.code.duals[x], vanishing(x, suspects.iter().copied()))
    }

    /// The check that vanishes on `suspects`, at each parity position.
    fn weights(&self, suspects: &[usize]) -> Vec<u8> {
        let weight = |x: usize| {
            if suspects.contains(&x) {
                0
            } else {
                self.weight(x, suspects)
            }
        };
        (self.code.k..self.code.n()).map(weight).collect()
    }

    fn combine(&self, factors: &[u8]) -> Vec<u8> {
        let (factors, inputs): (Vec<u8>, Vec<&[u8]>) = factors
            .iter()
            .zip(self.bytes.chunks(self.width))
            .filter(|&(&factor, _)| factor != 0)
            .unzip();

        let mut sum = vec![0; self.width];
        kernel::add(&mut sum, &factors, &inputs);
        sum
    }

    /// Forney's syndromes of a lane with errors outside `suspects`, if there is one. There may be
    /// at most 32 suspects.
    fn unexplained(&self, suspects: &[usize]) -> Option<Vec<u8>> {
        let is_codeword = self.bytes.iter().fold(0, |any, byte| any | byte) == 0;
        if is_codeword {
            return None;
        }

        let checks = self.remaining_checks(suspects);
        let lane = checks
            .iter()
            .find_map(|check| self.combine(check).iter().position(|&byte| byte != 0))?;

        let syndrome = |check: &Vec<u8>| {
            let lane_bytes = self.bytes[lane..].iter().step_by(self.width);
            let terms = check.iter().zip(lane_bytes);
            terms.fold(0, |sum, (&weight, &byte)| sum ^ mul(weight, byte))
        };
        Some(checks.iter().map(syndrome).collect())
    }

    /// The check that vanishes on `suspects`, times each power of `x` that still leaves a check.
    fn remaining_checks(&self, suspects: &[usize]) -> Vec<Vec<u8>> {
        let times_x = |weights: &Vec<u8>| {
            let terms = (self.code.k..).zip(weights);
            Some(terms.map(|(x, &weight)| mul(weight, x as u8)).collect())
        };

        std::iter::successors(Some(self.weights(suspects)), times_x)
            .take(CHECKS - suspects.len())
            .collect()
    }

    /// The positions that explain `syndromes`.
    fn locate(&self, syndromes: &[u8], suspects: &[usize]) -> Option<Vec<usize>> {
        let locator = Locator::berlekamp_massey(syndromes);
        let roots: Vec<usize> = (0..self.code.n())
            .filter(|&x| locator.has_root(x) && !suspects.contains(&x))
            .collect();

        let explains = roots.len() == locator.length && 2 * locator.length <= syndromes.len();
        explains.then_some(roots)
    }
}

/// The shortest linear feedback shift register that generates some syndromes.
struct Locator {
    coefficients: [u8; CHECKS + 1],
    length: usize,
}

impl Locator {
    fn berlekamp_massey(syndromes: &[u8]) -> Locator {
        let mut current = [0; CHECKS + 1];
        current[0] = 1;
        let mut length = 0;

        let mut previous = current;
        let mut previous_discrepancy = 1;
        let mut gap = 1;

        for step in 0..syndromes.len() {
            let discrepancy =
                (0..=length).fold(0, |sum, i| sum ^ mul(current[i], syndromes[step - i]));

            let before = current;
            let factor = div(discrepancy, previous_discrepancy);
            for i in gap..CHECKS + 1 {
                current[i] ^= mul(factor, previous[i - gap]);
            }
            gap += 1;

            if discrepancy != 0 && 2 * length <= step {
                length = step + 1 - length;
                previous = before;
                previous_discrepancy = discrepancy;
                gap = 1;
            }
        }

        Locator {
            coefficients: current,
            length,
        }
    }

    /// Read highest power first, the register's polynomial has the positions as its roots,
    /// position zero too.
    fn has_root(&self, x: usize) -> bool {
        let value = self.coefficients[..=self.length]
            .iter()
            .fold(0, |value, &coefficient| mul(value, x as u8) ^ coefficient);
        value == 0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{Seed, Stream};

    fn codeword(code: &Code, width: usize, stream: &mut Stream) -> Vec<Vec<u8>> {
        let mut word: Vec<_> = (0..code.n()).map(|_| stream.bytes(width)).collect();
        let (message, parity) = word.split_at_mut(code.k);
        code.encode(
            &rows(message),
            &mut parity.iter_mut().map(|p| &mut p[..]).collect::<Vec<_>>(),
        );
        word
    }

    fn rows(word: &[Vec<u8>]) -> Vec<&[u8]> {
        word.iter().map(|symbol| &symbol[..]).collect()
    }

    #[test]
    fn codewords_are_those_of_reed_solomon_erasure() {
        for (k, width) in [(224, 64), (224, 5), (223, 64), (64, 128), (32, 16)] {
            let word = codeword(Code::of(k), width, &mut Stream::new(&Seed([2; 32])));
            assert!(ReedSolomon::new(k, 32).unwrap().verify(&word).unwrap());
        }
    }

    /// PSU's nearest-neighbour extractor is the oracle, on a code small enough to search.
    #[test]
    fn decodes_to_the_nearest_codeword_whenever_one_is_within_half_the_distance() {
        let code = Code::of(2);
        let mut stream = Stream::new(&Seed([3; 32]));
        let encode = |message: [u8; 2]| {
            Vec::from_iter((0..34).map(|x| {
                code.terms(x)
                    .iter()
                    .fold(0, |sum, &(at, factor)| sum ^ mul(factor, message[at]))
            }))
        };
        let all = Vec::from_iter((0..=u16::MAX).map(|message| encode(message.to_le_bytes())));

        for errors in 0..=24 {
            // Part of the way towards another codeword, where decoding is hardest.
            let mut word = encode(stream.array());
            let other = encode(stream.array());
            for at in stream.distinct(errors, 34) {
                word[at as usize] = other[at as usize];
            }

            let distance =
                |codeword: &&Vec<u8>| codeword.iter().zip(&word).filter(|(a, b)| a != b).count();
            let nearest = all
                .iter()
                .min_by_key(distance)
                .filter(|nearest| distance(nearest) <= 16)
                .cloned();

            let corrections = code.residue(&Vec::from_iter(word.chunks(1))).correct(&[]);
            for (at, error) in corrections.iter().flatten() {
                word[*at] ^= error[0];
            }
            assert_eq!(corrections.map(|_| word), nearest);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn corrects_every_mix_within_the_distance(
            seed: [u8; 32], k in prop::sample::select(vec![32, 64, 223, 224]),
            errors in 0..=16usize, slack in 0..4usize, one_lane: bool,
        ) {
            let code = Code::of(k);
            let mut stream = Stream::new(&Seed(seed));
            let sent = codeword(code, 64, &mut stream);

            let erasures = (32 - 2 * errors).saturating_sub(slack);
            let hit = stream.distinct(errors + erasures, code.n() as u64);
            let hit: Vec<usize> = hit.into_iter().map(|x| x as usize).collect();
            let mut word = sent.clone();
            for &position in &hit {
                if one_lane {
                    word[position][stream.below(64) as usize] ^= 1;
                } else {
                    word[position] = stream.bytes(64);
                }
            }

            let residue = code.residue(&rows(&word));
            for corrections in [residue.correct(&hit[errors..]).unwrap(), residue.fill(&hit)] {
                let mut mended = word.clone();
                for (x, error) in &corrections {
                    kernel::xor(&mut mended[*x], error);
                }
                prop_assert_eq!(&mended, &sent);
            }
        }

        #[test]
        fn reports_errors_beyond_the_distance(seed: [u8; 32], errors in 17..100usize) {
            let code = Code::of(224);
            let mut stream = Stream::new(&Seed(seed));
            let mut word = codeword(code, 64, &mut stream);
            for position in stream.distinct(errors, 256) {
                word[position as usize] = stream.bytes(64);
            }
            prop_assert!(code.residue(&rows(&word)).correct(&[]).is_none());
        }
    }
}
