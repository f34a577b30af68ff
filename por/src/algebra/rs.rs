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
    plain: OnceLock<Option<ReedSolomon>>,
}

/// What must be added to some symbols of a word to make it a codeword.
pub(crate) type Corrections = Vec<(usize, Vec<u8>)>;

impl Code {
    /// The code with `k` message symbols, for `k` from 1 to 224.
    pub(crate) fn of(k: usize) -> &'static Code {
        static CODES: [OnceLock<Code>; 225] = [const { OnceLock::new() }; 225];
        CODES[k].get_or_init(|| Code {
            k,
            generator: interpolation(&Vec::from_iter(0..k), k..k + CHECKS),
            duals: (0..k + CHECKS)
                .map(|x| div(1, vanishing(x, 0..k + CHECKS)))
                .collect(),
            plain: OnceLock::new(),
        })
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
        if Isa::current() == Isa::Portable {
            let plain = self
                .plain
                .get_or_init(|| ReedSolomon::new(self.k, CHECKS).ok());
            if plain
                .as_ref()
                .is_some_and(|plain| plain.encode_sep(message, parity).is_ok())
            {
                return;
            }
        }
        for (symbol, factors) in parity.iter_mut().zip(&self.generator) {
            symbol.fill(0);
            kernel::add(symbol, factors, message);
        }
    }

    /// What is left of a word's parity once that of its message is taken away. It has the
    /// word's syndromes, so decoding needs nothing else.
    pub(crate) fn residue(&self, word: &[&[u8]]) -> Residue<'_> {
        let width = word[0].len();
        let mut bytes = vec![0; CHECKS * width];
        let mut parity: Vec<&mut [u8]> = bytes.chunks_mut(width).collect();
        self.encode(&word[..self.k], &mut parity);
        parity
            .iter_mut()
            .zip(&word[self.k..])
            .for_each(|(ours, sent)| kernel::xor(ours, sent));
        Residue {
            code: self,
            width,
            bytes,
        }
    }
}

/// For each of the `wanted` positions, its factors on the symbols at the `known` ones.
pub(crate) fn interpolation(known: &[usize], wanted: impl Iterator<Item = usize>) -> Vec<Vec<u8>> {
    let at = |x: usize| vanishing(x, known.iter().copied());
    let weights: Vec<u8> = known.iter().map(|&x| at(x)).collect();
    let row = |x: usize| {
        let all = at(x);
        known
            .iter()
            .zip(&weights)
            .map(|(&y, &own)| div(all, mul(own, (x ^ y) as u8)))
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
    pub(crate) fn correct(&self, erased: &[usize]) -> Option<Corrections> {
        let mut suspects = erased.to_vec();
        // Errors found in one lane are erased in all, which keeps the proviso true for the rest.
        while let Some(syndromes) = self.unexplained(&suspects)? {
            suspects.extend(self.locate(&syndromes, &suspects)?);
            if 2 * suspects.len() - erased.len() > CHECKS {
                return None;
            }
        }
        Some(self.values(&suspects))
    }

    /// Corrects up to 32 `erased` symbols of a word that is known to be right elsewhere.
    pub(crate) fn fill(&self, erased: &[usize]) -> Corrections {
        // Giving up the parity that is not needed leaves a square system.
        let spare = (self.code.k..self.code.n())
            .rev()
            .filter(|x| !erased.contains(x));
        let suspects: Vec<usize> = erased.iter().copied().chain(spare).take(CHECKS).collect();
        self.values_of(erased, &suspects)
    }

    fn values(&self, suspects: &[usize]) -> Corrections {
        self.values_of(suspects, suspects)
    }

    /// The errors at `wanted`, if all errors lie among `suspects`: the check polynomial that
    /// vanishes on every other suspect sees just one.
    fn values_of(&self, wanted: &[usize], suspects: &[usize]) -> Corrections {
        let weights = self.weights(suspects);
        let value = |&position: &usize| {
            let own = mul(
                self.code.duals[position],
                vanishing(position, suspects.iter().copied()),
            );
            let factor = |(x, &weight): (usize, &u8)| match x == position {
                true => 1,
                false => div(weight, mul(own, (x ^ position) as u8)),
            };
            let factors: Vec<u8> = (self.code.k..).zip(&weights).map(factor).collect();
            (position, self.combine(&factors))
        };
        wanted.iter().map(value).collect()
    }

    /// The check that vanishes on `suspects`, at each parity position.
    fn weights(&self, suspects: &[usize]) -> Vec<u8> {
        let weight = |x: usize| match suspects.contains(&x) {
            true => 0,
            false => mul(self.code.duals[x], vanishing(x, suspects.iter().copied())),
        };
        (self.code.k..self.code.n()).map(weight).collect()
    }

    fn combine(&self, factors: &[u8]) -> Vec<u8> {
        let terms = factors
            .iter()
            .zip(self.bytes.chunks(self.width))
            .filter(|term| *term.0 != 0);
        let (factors, inputs): (Vec<u8>, Vec<&[u8]>) = terms.unzip();
        let mut sum = vec![0; self.width];
        kernel::add(&mut sum, &factors, &inputs);
        sum
    }

    /// Forney's syndromes of a lane with errors outside `suspects`, if there is one. The outer
    /// `None` means that there are too many suspects.
    fn unexplained(&self, suspects: &[usize]) -> Option<Option<Vec<u8>>> {
        let count = CHECKS.checked_sub(suspects.len())?;
        if self.bytes.iter().fold(0, |any, byte| any | byte) == 0 {
            return Some(None);
        }
        let step = |weights: &Vec<u8>| {
            Some(
                (self.code.k..)
                    .zip(weights)
                    .map(|(x, &weight)| mul(weight, x as u8))
                    .collect(),
            )
        };
        let checks: Vec<Vec<u8>> = std::iter::successors(Some(self.weights(suspects)), step)
            .take(count)
            .collect();
        let lane = checks
            .iter()
            .find_map(|check| self.combine(check).iter().position(|&b| b != 0));
        Some(lane.map(|lane| {
            let bytes = || self.bytes[lane..].iter().step_by(self.width);
            let apply = |check: &Vec<u8>| {
                check
                    .iter()
                    .zip(bytes())
                    .fold(0, |s, (&a, &b)| s ^ mul(a, b))
            };
            checks.iter().map(apply).collect()
        }))
    }

    /// The positions that explain `syndromes`, by Berlekamp and Massey.
    fn locate(&self, syndromes: &[u8], suspects: &[usize]) -> Option<Vec<usize>> {
        let (mut current, mut previous) = ([0; CHECKS + 1], [0; CHECKS + 1]);
        (current[0], previous[0]) = (1, 1);
        let (mut length, mut gap, mut last_miss) = (0, 1, 1);
        for step in 0..syndromes.len() {
            let miss = (0..=length).fold(0, |sum, i| sum ^ mul(current[i], syndromes[step - i]));
            let before = current;
            let factor = div(miss, last_miss);
            (gap..=CHECKS).for_each(|i| current[i] ^= mul(factor, previous[i - gap]));
            gap += 1;
            if miss != 0 && 2 * length <= step {
                (length, previous, last_miss, gap) = (step + 1 - length, before, miss, 1);
            }
        }
        // Read highest power first, the register's polynomial has the positions as its roots,
        // position zero too.
        let is_root = |x: usize| {
            current[..=length]
                .iter()
                .fold(0, |y, &c| mul(y, x as u8) ^ c)
                == 0
        };
        let roots: Vec<usize> = (0..self.code.n())
            .filter(|&x| is_root(x) && !suspects.contains(&x))
            .collect();
        (roots.len() == length && 2 * length <= syndromes.len()).then_some(roots)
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
        let (code, mut stream) = (Code::of(2), Stream::new(&Seed([3; 32])));
        let encode = |message: [u8; 2]| {
            Vec::from_iter((0..34).map(|x| {
                code.terms(x)
                    .iter()
                    .fold(0, |sum, &(at, by)| sum ^ mul(by, message[at]))
            }))
        };
        let all = Vec::from_iter((0..=u16::MAX).map(|message| encode(message.to_le_bytes())));
        for errors in 0..=24 {
            // Part of the way towards another codeword, where decoding is hardest.
            let (mut word, other) = (encode(stream.array()), encode(stream.array()));
            stream
                .distinct(errors, 34)
                .into_iter()
                .for_each(|at| word[at as usize] = other[at as usize]);
            let distance =
                |codeword: &&Vec<u8>| codeword.iter().zip(&word).filter(|(a, b)| a != b).count();
            let nearest = all
                .iter()
                .min_by_key(distance)
                .filter(|nearest| distance(nearest) <= 16)
                .cloned();
            let corrections = code.residue(&Vec::from_iter(word.chunks(1))).correct(&[]);
            corrections
                .iter()
                .flatten()
                .for_each(|(at, error)| word[*at] ^= error[0]);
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
            let (code, mut stream) = (Code::of(k), Stream::new(&Seed(seed)));
            let sent = codeword(code, 64, &mut stream);
            let erasures = (32 - 2 * errors).saturating_sub(slack);
            let hit = stream.distinct(errors + erasures, code.n() as u64);
            let hit: Vec<usize> = hit.into_iter().map(|x| x as usize).collect();
            let mut word = sent.clone();
            for &position in &hit {
                match one_lane {
                    true => word[position][stream.below(64) as usize] ^= 1,
                    false => word[position] = stream.bytes(64),
                }
            }
            let residue = code.residue(&rows(&word));
            for corrections in [residue.correct(&hit[errors..]).unwrap(), residue.fill(&hit)] {
                let mut mended = word.clone();
                corrections.iter().for_each(|(x, error)| kernel::xor(&mut mended[*x], error));
                prop_assert_eq!(&mended, &sent);
            }
        }

        #[test]
        fn reports_errors_beyond_the_distance(seed: [u8; 32], errors in 17..100usize) {
            let (code, mut stream) = (Code::of(224), Stream::new(&Seed(seed)));
            let mut word = codeword(code, 64, &mut stream);
            for position in stream.distinct(errors, 256) {
                word[position as usize] = stream.bytes(64);
            }
            prop_assert!(code.residue(&rows(&word)).correct(&[]).is_none());
        }
    }
}
