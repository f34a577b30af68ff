//! Reference values computed from the papers' formulas with SciPy and 50-digit mpmath.

use holdfast_por::bounds::{InnerParameters, theorem2, tolerated_damage};
use holdfast_por::{Geometry, Scheme, Wald};

pub fn assert_close(got: f64, expected: f64) {
    assert!((got / expected - 1.0).abs() < 1e-7, "{got} is not {expected}");
}

#[test]
fn tolerated_damage_and_the_sw_limit() {
    for (size, stripes, with_tags, without_tags, limit) in [
        (1048576, 2, 0.03673449019426967, 0.009328956362029303, 0.6980935899656286),
        (67108864, 74, 0.031872159179158706, 0.00734846687549548, 0.6453118303175303),
        (1073741824, 1176, 0.028694268793597776, 0.006146507754467498, 0.6060959539341365),
        (68719476736, 75235, 0.024619493244109458, 0.004722897683864445, 0.5496291231539613),
    ] {
        let geometry = Geometry::new(size);
        assert_eq!(geometry.stripes(), stripes);
        assert_close(tolerated_damage(geometry, true), with_tags);
        assert_close(tolerated_damage(geometry, false), without_tags);
        assert_close(Scheme::SW.limit(geometry), limit);
        assert!((0.085..0.094).contains(&Scheme::BJO.limit(geometry)));
    }
}

#[test]
fn theorem_2_for_4_gib_in_blocks_of_32_bytes() {
    let codes = [
        (255, 223, 32),
        (4096, 1024, 1024),
        (6144, 2048, 1024),
        (9216, 4096, 1024),
        (16320, 7136, 1024),
    ];
    for (inner, parity, block_error_rate, limit) in [
        (1, 32, 0.002266747139577499, 0.018688603588980435),
        (2, 32, 0.002266747139577499, 0.08457164602794495),
        (3, 32, 0.002266747139577499, 0.06190094448614159),
        (4, 32, 0.002266747139577499, 0.04166283874657403),
        (5, 32, 0.002266747139577499, 0.023529409583465867),
        (1, 16, 0.00019872810107878216, 0.002040139104645888),
        (2, 16, 0.00019872810107878216, 0.017263529703398728),
        (3, 16, 0.00019872810107878216, 0.020898719015588495),
        (4, 16, 0.00019872810107878216, 0.02320622315153111),
        (5, 16, 0.00019872810107878216, 0.0178321450017567),
    ] {
        let (length, dimension, distance) = codes[inner - 1];
        let got = theorem2(
            InnerParameters { length, dimension, distance },
            parity,
            (1u64 << 27).div_ceil(223),
        );
        assert_close(got.block_error_rate, block_error_rate);
        assert_close(got.epsilon_limit, limit);
    }
}

#[test]
fn round_lengths() {
    for (limit, passes, failures) in [(0.61, 21, 4), (0.5, 21, 4), (0.25, 49, 4), (0.085, 159, 4)] {
        let wald = Wald::new(limit, 1e-6, 1e-6);
        assert_eq!(
            (wald.passes_to_certify(0.0), wald.failures_to_condemn(0.0)),
            (passes, failures)
        );
    }
}
