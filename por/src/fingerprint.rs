//! Short secret images of blocks that keep their linear relations over GF(2^8).
//!
//! A block is read as a polynomial over GF(2^8) and reduced modulo a secret irreducible one of
//! degree 16 (Rabin's fingerprint). Two different blocks agree under at most 256 of the about
//! 2^124 moduli. A combination of blocks has that combination of their fingerprints as its own,
//! so answers can be precomputed, and inner codes decoded, on 16 bytes in place of 4,096.

use crate::algebra::gf256::mul;
use crate::random::{Seed, Stream};

/// Bytes in a fingerprint.
pub(crate) const PRINT: usize = 16;
pub(crate) type Print = [u8; PRINT];

pub(crate) struct Fingerprinter {
    /// `tables[i][c]` is `c · y^(16 + i)`, reduced.
    tables: Box<[[u128; 256]; PRINT]>,
}

/// Each coefficient of `polynomial` times `factor`.
pub(crate) fn scale(polynomial: u128, factor: u8) -> u128 {
    let coefficients = polynomial.to_le_bytes();
    u128::from_le_bytes(coefficients.map(|coefficient| mul(coefficient, factor)))
}

/// `polynomial · y`, where `y^16` is `modulus`.
fn shift(polynomial: u128, modulus: u128) -> u128 {
    polynomial << 8 ^ scale(modulus, (polynomial >> 120) as u8)
}

fn square(polynomial: u128, modulus: u128) -> u128 {
    let mut sum = 0;
    for coefficient in polynomial.to_be_bytes() {
        sum = shift(shift(sum, modulus), modulus) ^ u128::from(mul(coefficient, coefficient));
    }
    sum
}

/// The factors of a polynomial of degree 16 that divides `y^(q^16) − y` have degrees that divide
/// 16. Unless it is irreducible they all divide 8, and it divides `y^(q^8) − y` too.
fn is_irreducible(modulus: u128) -> bool {
    // Eight steps of the Frobenius map raise to the power q^8 = 2^64.
    let eight_steps = |start: u128| (0..64).fold(start, |power, _| square(power, modulus));

    let y = 1 << 8;
    let half_way = eight_steps(y);
    half_way != y && eight_steps(half_way) == y
}

fn random_modulus(seed: &Seed) -> u128 {
    let mut stream = Stream::new(seed);
    loop {
        let candidate = u128::from_le_bytes(stream.array());
        if is_irreducible(candidate) {
            return candidate;
        }
    }
}

impl Fingerprinter {
    pub(crate) fn new(seed: &Seed) -> Fingerprinter {
        let modulus = random_modulus(seed);

        let mut tables = Box::new([[0; 256]; PRINT]);
        let mut power = modulus;
        for table in tables.iter_mut() {
            *table = std::array::from_fn(|factor| scale(power, factor as u8));
            power = shift(power, modulus);
        }

        Fingerprinter { tables }
    }

    /// The fingerprint of a whole number of 16-byte pieces.
    pub(crate) fn of(&self, block: &[u8]) -> Print {
        let absorb = |state: u128, piece: &Print| {
            let terms = state.to_le_bytes().into_iter().zip(self.tables.iter());
            terms.fold(u128::from_le_bytes(*piece), |sum, (coefficient, table)| {
                sum ^ table[usize::from(coefficient)]
            })
        };

        let (pieces, _) = block.as_chunks();
        pieces.iter().fold(0, absorb).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::kernel;

    #[test]
    fn keeps_combinations_and_sees_every_byte() {
        let mut stream = Stream::new(&Seed([4; 32]));
        let prints = Fingerprinter::new(&stream.seed());
        let a = stream.bytes(4096);
        let b = stream.bytes(4096);

        let mut block = vec![0; 4096];
        let mut print = [0; PRINT];
        kernel::add(&mut block, &[3, 200], &[&a, &b]);
        kernel::add(&mut print, &[3, 200], &[&prints.of(&a), &prints.of(&b)]);
        assert_eq!(prints.of(&block), print);

        for at in 0..4096 {
            block[at] ^= 1;
            assert_ne!(prints.of(&block), print);
            block[at] ^= 1;
        }
    }

    #[test]
    fn one_modulus_in_sixteen_is_irreducible() {
        let mut stream = Stream::new(&Seed([5; 32]));
        let found = stream
            .elements(3200)
            .into_iter()
            .filter(|&m| is_irreducible(m))
            .count();
        assert!((150..250).contains(&found), "{found}");
        assert!(!is_irreducible(1));
    }
}
