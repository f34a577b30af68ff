//! What every scheme must do.

use std::collections::HashSet;

use holdfast_por::*;

use crate::bench::{Bench, chosen, lie, seed_of};

const BATCH: Seed = Seed([5; 32]);

/// Small where every answer is dear.
fn geometry(scheme: Scheme) -> Geometry {
    let bytes = if matches!(scheme.name(), "sw-public" | "linear-1") {
        1 << 20
    } else {
        3 << 20
    };
    Geometry::new(bytes + 5)
}

/// The blocks that the answer to a challenge may depend on.
fn named(bench: &Bench, challenge: &Challenge) -> Vec<u64> {
    challenge.basis.blocks(bench.replica.shape())
}

fn answers_are_judged_rightly(scheme: Scheme, geometry: Geometry) {
    let mut bench = Bench::coded(scheme, geometry, 1);
    let stranger = Bench::coded(scheme, geometry, 2);
    let mut earlier: Option<(Challenge, Answer)> = None;

    for (index, expected) in (0..).zip(bench.expected(&BATCH, 6)) {
        let challenge = bench.replica.challenge(&BATCH, index);
        let honest = respond(&challenge, &bench).unwrap();
        let passes = |bench: &Bench, answer: &[u8]| {
            bench.replica.verify(&challenge, answer, expected.as_ref())
        };

        assert!(passes(&bench, &honest), "an honest node fails");
        let prepared = Prepared::load(&challenge, &bench).unwrap();
        assert_eq!(prepared.respond(&challenge).unwrap(), honest);

        assert!(!passes(&bench, &honest[1..]));
        assert!(!passes(&bench, &[]));
        assert!(!passes(&bench, &[&honest[..], &[0; BLOCK]].concat()));
        assert!(
            !passes(&bench, &respond(&challenge, &stranger).unwrap()),
            "another replica's blocks pass"
        );
        for at in [0, honest.len() / 2, honest.len() - 1] {
            let mut wrong = honest.clone();
            wrong[at] ^= 1;
            assert!(!passes(&bench, &wrong), "a wrong byte passes");
        }

        let replayed = earlier
            .replace((challenge.clone(), honest.clone()))
            .filter(|(before, _)| *before != challenge);
        assert!(
            replayed.is_none_or(|(_, answer)| !passes(&bench, &answer)),
            "a replayed answer passes"
        );

        // A symbol of a product code depends on only some blocks of its set, so those are looked for.
        let mut mattered = 0;
        for block in named(&bench, &challenge)
            .into_iter()
            .map(|block| block as usize)
        {
            let original = bench.units[block].clone();
            let changed = [&[original[0] ^ 1], &original[1..]].concat();
            for substitute in [
                changed,
                bench.units[(block + 1) % bench.units.len()].clone(),
            ] {
                bench.units[block] = substitute;
                let answer = respond(&challenge, &bench).unwrap();
                mattered += usize::from(answer != honest);
                assert!(
                    answer == honest || !passes(&bench, &answer),
                    "a changed or moved block passes"
                );
            }
            bench.units[block] = original;
            if mattered >= 2 {
                break;
            }
        }
        assert!(mattered >= 2, "no block matters to a challenge");
    }

    assert!(bench.decodes());
}

/// The share of challenges on which `cheat` does not give the honest answer.
fn epsilon(bench: &Bench, errs: &dyn Fn(&Challenge) -> bool) -> f64 {
    (0..2000)
        .filter(|&index| errs(&bench.replica.probe(&BATCH.child(index))))
        .count() as f64
        / 2000.0
}

fn a_node_inside_the_limit_is_extracted_from(scheme: Scheme, geometry: Geometry) {
    let bench = Bench::coded(scheme, geometry, 3);
    let inside = 0.97 * scheme.limit(geometry);
    assert!(bench.extracts(lie(inside)).is_some(), "random lies");

    // It picks blocks, and answers as if they held something else: for as many blocks as keep it
    // inside the limit, or if one is too many, for as large a share of the challenges.
    let blocks = bench.units.len() as u64;
    let count = (1..blocks)
        .take_while(|&count| scheme.failure_rate(geometry, count as f64 / blocks as f64) <= inside)
        .last()
        .unwrap_or(1);
    let share = (inside / scheme.failure_rate(geometry, count as f64 / blocks as f64)).min(1.0);

    let mut altered = Bench::coded(scheme, geometry, 3);
    altered.rot(0..count);
    let aims = |challenge: &Challenge| chosen(&challenge.basis, share);
    let liar = |challenge: &Challenge, answer| {
        if aims(challenge) {
            Some(altered.prepared(challenge))
        } else {
            Some(answer)
        }
    };
    assert!(
        bench.extracts(liar).is_some(),
        "lies about {count} chosen blocks"
    );

    // Or it refuses whole sets.
    let refuses = |challenge: &Challenge| chosen(&seed_of(&challenge.basis), inside);
    assert!(epsilon(&bench, &refuses) < 1.3 * inside + 0.01);
    assert!(
        bench
            .extracts(|challenge, answer| (!refuses(challenge)).then_some(answer))
            .is_some(),
        "refused sets"
    );
}

fn a_node_that_lost_too_much_is_condemned(scheme: Scheme, geometry: Geometry) {
    let mut bench = Bench::coded(scheme, geometry, 4);
    let wald = Wald::new(scheme.limit(geometry), 1e-6, 1e-6);
    let budget = scheme.budget(geometry, 0, wald.passes_to_certify(0.0));
    let expected = bench.expected(&BATCH, budget.max(2000));

    let blocks = bench.units.len() as u64;
    let lost = (blocks as f64 * scheme.tolerated_damage(geometry)) as usize + 1;
    for block in bench.stream.distinct(lost, blocks) {
        bench.units[block as usize][..BLOCK].fill(0);
    }

    let mut score = 0.0;
    let decision = (0..).zip(expected).find_map(|(index, expected)| {
        let challenge = bench.replica.challenge(&BATCH, index);
        let answer = respond(&challenge, &bench).unwrap();
        let passed = bench.replica.verify(&challenge, &answer, expected.as_ref());

        score += if passed {
            wald.pass_step()
        } else {
            wald.failure_step()
        };
        wald.decide(score)
    });
    assert_eq!(decision, Some(Decision::Condemn));
}

fn conforms(scheme: Scheme, geometry: Geometry) {
    for bytes in [0, 300_000] {
        answers_are_judged_rightly(scheme, Geometry { bytes, ..geometry });
    }
    a_node_inside_the_limit_is_extracted_from(scheme, geometry);
    a_node_that_lost_too_much_is_condemned(scheme, geometry);
}

macro_rules! suite {
    ($($name:ident)*) => {
        $(#[test]
        fn $name() {
            let scheme = stringify!($name).replace('_', "-").parse().unwrap();
            conforms(scheme, geometry(scheme));
        })*

        #[test]
        fn no_scheme_is_left_out() {
            assert_eq!(Vec::from_iter(Scheme::all().map(|scheme| scheme.name().replace('-', "_"))), [$(stringify!($name)),*]);
        }
    };
}

suite!(sw bjo bjo_1 bjo_3 bjo_4 bjo_5 sw_public fountain sentinel basic multiblock linear linear_1 sw_unconditional);

#[test]
fn bjo_with_half_the_parity() {
    conforms(
        Scheme::BJO,
        Geometry {
            parity: 16,
            ..geometry(Scheme::BJO)
        },
    );
}

#[test]
fn sentinels_look_like_other_blocks_and_lie_all_over() {
    let bench = Bench::new("sentinel".parse().unwrap(), 32 << 20, 6);
    let places = Vec::from_iter(
        (0..16_384).map(|index| named(&bench, &bench.replica.challenge(&BATCH, index))[0] as usize),
    );

    let beginnings: HashSet<&[u8]> = places.iter().map(|&at| &bench.units[at][..16]).collect();
    assert_eq!(beginnings.len(), 16_384);

    for tenth in 0..10 {
        let within = places
            .iter()
            .filter(|&&at| at * 10 / bench.units.len() == tenth);
        assert!((1500..1780).contains(&within.count()));
    }

    let ones: u32 = places
        .iter()
        .take(256)
        .flat_map(|&at| &bench.units[at])
        .map(|byte| byte.count_ones())
        .sum();
    assert!(ones.abs_diff(1 << 22) < 8000);
}

#[test]
fn the_public_key_gives_the_owners_verdicts() {
    let scheme: Scheme = "sw-public".parse().unwrap();
    let mut bench = Bench::new(scheme, 300_000, 7);
    let public_key = bench.replica.public_key().unwrap();
    let public = Replica::from_public_key(scheme, Geometry::new(300_000), &public_key).unwrap();

    bench.rot([3, 50]);
    let verdicts = (0..20).map(|index| {
        let challenge = public.challenge(&BATCH, index);
        let answer = respond(&challenge, &bench).unwrap();
        assert_eq!(
            public.verify(&challenge, &answer, None),
            bench.replica.verify(&challenge, &answer, None)
        );
        public.verify(&challenge, &answer, None)
    });
    assert!((3..17).contains(&verdicts.filter(|&passed| passed).count()));
}

#[test]
fn blocks_that_are_swapped_and_touched_up_to_fit_their_fingerprints_fail() {
    let bench = Bench::new("multiblock".parse().unwrap(), 300_000, 8);
    let challenge = bench.replica.challenge(&BATCH, 0);
    let expected = bench.expected(&BATCH, 1)[0];

    let mut answer = respond(&challenge, &bench).unwrap();
    answer[..2 * BLOCK].rotate_left(BLOCK);
    answer[BLOCK - 16] ^= 1;
    answer[2 * BLOCK - 16] ^= 1;

    assert!(!bench.replica.verify(&challenge, &answer, expected.as_ref()));
}
