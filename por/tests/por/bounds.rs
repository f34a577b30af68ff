//! Reference values computed from the papers' formulas with SciPy and 50-digit mpmath.

use holdfast_por::bounds::{Damage, InnerParameters, theorem2, tolerated_damage};
use holdfast_por::hypothesis::{Sample, longest_code};
use holdfast_por::{Geometry, Scheme, Wald};

pub fn assert_close(got: f64, expected: f64) {
    assert!(
        (got / expected - 1.0).abs() < 1e-7,
        "{got} is not {expected}"
    );
}

#[test]
fn tolerated_damage_and_the_sw_limit() {
    for (size, stripes, with_tags, without_tags, limit) in [
        (
            1048576,
            2,
            0.03673449019426967,
            0.009328956362029303,
            0.6980935899656286,
        ),
        (
            67108864,
            74,
            0.031872159179158706,
            0.00734846687549548,
            0.6453118303175303,
        ),
        (
            1073741824,
            1176,
            0.028694268793597776,
            0.006146507754467498,
            0.6060959539341365,
        ),
        (
            68719476736,
            75235,
            0.024619493244109458,
            0.004722897683864445,
            0.5496291231539613,
        ),
    ] {
        let geometry = Geometry::new(size);
        assert_eq!(geometry.stripes(), stripes);
        assert_close(tolerated_damage(geometry, Damage::Located), with_tags);
        assert_close(tolerated_damage(geometry, Damage::Unlocated), without_tags);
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
            InnerParameters {
                length,
                dimension,
                distance,
            },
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
        let condemns = |count: &u32| {
            wald.decide(f64::from(*count) * wald.failure_step())
                .is_some()
        };

        assert_eq!(wald.passes_to_certify(0.0), passes);
        assert_eq!((1..).find(condemns).unwrap(), failures);
    }
}

#[test]
fn tests_of_fixed_length() {
    for (challenges, passed, threshold, p_value, lower_95) in [
        (100, 100, 0.8, 2.0370359763344954e-10, 0.9704869503929601),
        (100, 95, 0.8, 1.8680066300324318e-05, 0.8977466223567255),
        (100, 90, 0.8, 0.005696380955793522, 0.8362823767241852),
        (100, 87, 0.8, 0.04691223716078595, 0.8012802069575176),
        (100, 86, 0.8, 0.08044372113805086, 0.7898260746868395),
        (100, 80, 0.8, 0.5594615848733987, 0.7227997503290864),
        (200, 180, 0.8, 0.00010592977409257961, 0.8580107484090549),
        (200, 175, 0.8, 0.0036287544373231964, 0.8298072741246233),
        (200, 170, 0.8, 0.043021556375661255, 0.8020893083170084),
        (200, 165, 0.8, 0.215066024095938, 0.7747586446316664),
        (300, 300, 0.99, 0.04904089407128572, 0.9900639180555423),
        (460, 460, 0.99, 0.009821764459030177, 0.9935086986531791),
    ] {
        let sample = Sample {
            challenges,
            passed,
            population: None,
        };
        assert_close(sample.p_value(threshold), p_value);
        assert_close(sample.lower_95(), lower_95);
    }

    // Without replacement: C(8, 4)/C(10, 4), and that plus 2·C(8, 3)/C(10, 4).
    let sample = |passed| Sample {
        challenges: 4,
        passed,
        population: Some(10),
    };
    assert_close(sample(4).p_value(0.8), 70.0 / 210.0);
    assert_close(sample(3).p_value(0.8), 182.0 / 210.0);
    // 5/210 is below 5%, and 15/210 is not.
    assert_eq!(sample(4).lower_95(), 0.5);
}

#[test]
fn the_lengths_of_table_1() {
    for (weight, distance, success, exact, estimate) in [
        (10000, 10000, 0.6, 62143493, 62133493),
        (10000, 10000, 0.8, 195771518, 195761518),
        (10000, 10000, 0.99, 4949841644, 4949831645),
        (1000, 1000, 0.6, 622334, 621334),
        (1000, 1000, 0.8, 1958614, 1957615),
        (1000, 1000, 0.99, 49499315, 49498316),
        (100, 100, 0.6, 6313, 6213),
        (100, 100, 0.8, 19675, 19576),
        (100, 100, 0.99, 495082, 494983),
        (50, 10, 0.6, 340, 310),
        (50, 10, 0.8, 1008, 978),
        (50, 10, 0.99, 24778, 24749),
    ] {
        let (got_exact, got_estimate) = longest_code(weight, distance, success);
        assert!(
            got_exact.abs_diff(exact) <= 1 && got_estimate.abs_diff(estimate) <= 1,
            "{got_exact}, {got_estimate} is not {exact}, {estimate}"
        );
    }
}

#[test]
fn the_limits_at_1_gib() {
    for (scheme, limit) in [
        ("sw-public", 0.606),
        ("fountain", 0.105),
        ("sentinel", 0.006),
        ("basic", 0.006),
        ("multiblock", 0.070),
        ("linear", 0.070),
        ("sw-unconditional", 0.303),
    ] {
        let got = scheme
            .parse::<Scheme>()
            .unwrap()
            .limit(Geometry::new(1 << 30));
        assert!((got - limit).abs() < 0.001, "{scheme}: {got}");
    }
}
