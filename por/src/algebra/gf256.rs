//! GF(2^8) modulo 0x11d, the field of `reed-solomon-erasure`, one element at a time.

/// `PRODUCTS[a][b]` is `a · b`.
pub(crate) static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 0;
    while a < 256 {
        let mut b = 1;
        while b < 256 {
            let half = table[a][b / 2];
            let doubled = (half << 1) ^ ((half >> 7) * 0x1d);
            table[a][b] = doubled ^ ((b & 1) * a) as u8;
            b += 1;
        }
        a += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    let mut pair = 0;
    while pair < 256 * 256 {
        if PRODUCTS[pair / 256][pair % 256] == 1 {
            table[pair / 256] = (pair % 256) as u8;
        }
        pair += 1;
    }
    table
};

pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// `a / b`; zero where `b` is zero.
pub(crate) const fn div(a: u8, b: u8) -> u8 {
    mul(a, INVERSES[b as usize])
}

/// The product of `x − root` over all `roots` other than `x` itself.
pub(crate) fn vanishing(x: usize, roots: impl IntoIterator<Item = usize>) -> u8 {
    roots
        .into_iter()
        .filter(|&root| root != x)
        .fold(1, |product, root| mul(product, (x ^ root) as u8))
}

#[cfg(test)]
mod tests {
    use reed_solomon_erasure::galois_8;

    #[test]
    fn is_the_field_of_reed_solomon_erasure() {
        for a in 0..=255 {
            for b in 1..=255 {
                assert_eq!(super::mul(a, b), galois_8::mul(a, b));
                assert_eq!(super::div(a, b), galois_8::div(a, b));
            }
        }
    }
}
