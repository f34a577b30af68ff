use std::sync::atomic::AtomicU64;

use holdfast_por::*;

use crate::bench::{Bench, Node, chosen, lie, seed_of};

const SIZE: usize = 6 << 20;

#[test]
fn tiny_volumes_are_extracted() {
    for scheme in [Scheme::SW, Scheme::BJO] {
        for bytes in [0, 1, 5000] {
            let mut bench = Bench::new(scheme, bytes, 2);
            bench.rot([0]);
            assert!(bench.extracts(lie(0.05)).is_some(), "{scheme} {bytes}");
        }
    }
}

#[test]
fn sw_is_extracted_through_refusals_and_through_lies_on_rot() {
    let mut bench = Bench::new(Scheme::SW, SIZE, 3);
    let blocks = bench.units.len() as u64;
    assert!(bench.extracts(|_, answer| Some(answer)).unwrap() <= blocks);
    let refuse = |c: &Challenge, answer| (!chosen(&(&c.basis, c.nonce), 0.9)).then_some(answer);
    assert!(bench.extracts(refuse).unwrap() < 15 * blocks);
    assert!(
        bench
            .extracts(|c, answer| (!chosen(&c.basis, 0.6)).then_some(answer))
            .is_some()
    );
    bench.rot_share(0.03);
    assert!(bench.extracts(lie(0.5)).is_some());
}

#[test]
fn an_honest_node_is_asked_only_about_neighbours_and_one_that_refuses_those_gains_nothing() {
    let bench = Bench::new(Scheme::SW, SIZE, 3);
    let is_a_run = |challenge: &Challenge| match &challenge.basis {
        Basis::Listed(blocks) => blocks.len() <= 8 && blocks.is_sorted_by(|a, b| a + 1 == *b),
        _ => false,
    };
    let blocks = bench.units.len() as u64;

    let only_runs = bench.extracts(|challenge, answer| is_a_run(challenge).then_some(answer));
    assert_eq!(only_runs, Some(blocks));

    let no_runs = bench.extracts(|challenge, answer| (!is_a_run(challenge)).then_some(answer));
    assert!(no_runs.unwrap() <= 3 * blocks);
}

#[test]
fn bjo_is_extracted_through_lies_on_rot() {
    let mut bench = Bench::new(Scheme::BJO, SIZE, 4);
    assert_eq!(bench.extracts(|_, answer| Some(answer)), Some(2 * 4096));
    bench.rot_share(0.005);
    assert!(bench.extracts(lie(0.25)).is_some());
}

#[test]
fn bjo_beats_a_node_that_answers_from_other_codewords() {
    let bench = Bench::new(Scheme::BJO, SIZE, 5);
    // Whole wrong codewords on 35% of the sets, or just over half of one on 68%: ε is 0.09.
    for (sets, symbols) in [(0.35, 4096), (0.68, 16 * 64 + 18)] {
        let forger = |challenge: &Challenge, mut answer: Answer| {
            if chosen(&challenge.basis, sets) && challenge.nonce < symbols {
                forge(challenge, &seed_of(&challenge.basis), &mut answer[..64]);
            }
            Some(answer)
        };
        assert!(bench.extracts(forger).is_some());
    }
}

#[test]
fn extraction_gives_up_on_what_is_gone() {
    for scheme in
        ["sw", "bjo", "fountain", "basic", "multiblock", "linear"].map(|name| name.parse().unwrap())
    {
        let mut bench = Bench::new(scheme, 2 << 20, 6);
        assert_eq!(bench.extracts(|_, _| None), None);
        bench.rot_share(0.3);
        assert_eq!(bench.extracts(|_, answer| Some(answer)), None);
    }
}

#[test]
fn damage_is_located_with_few_challenges() {
    let mut bench = Bench::new(Scheme::SW, 20 << 20, 7);
    let damaged = [0, 1234, 4095, 4096, bench.units.len() as u64 - 1];
    bench.rot(damaged);
    let node = Node {
        bench: &bench,
        cheat: lie(0.0),
        asked: AtomicU64::new(0),
    };
    let ranges = bench
        .replica
        .locate(&node, &Seed([1; 32]), 100)
        .unwrap()
        .unwrap();
    assert_eq!(ranges.len(), damaged.len());
    assert!(
        ranges
            .iter()
            .zip(damaged)
            .all(|(range, block)| range.contains(&block) && range.end - range.start <= 4)
    );
    assert!(node.asked.load(std::sync::atomic::Ordering::Relaxed) <= 2 + 20 * 5);
    assert_eq!(
        bench.replica.locate(&node, &Seed([1; 32]), 3).unwrap(),
        None
    );
}

#[test]
fn bjo_beats_a_node_that_spoils_whole_passes() {
    let bench = Bench::new(Scheme::BJO, 14 << 20, 8);
    let seeds = std::sync::Mutex::new(Vec::new());

    // The first five seeds that it sees, as a node that picks six in ten now and then does.
    let spoiler = |challenge: &Challenge, answer: Answer| {
        let Basis::Set { seed, .. } = &challenge.basis else {
            unreachable!()
        };
        let mut seeds = seeds.lock().unwrap();
        if seeds.len() < 5 && !seeds.contains(seed) {
            seeds.push(*seed);
        }

        let in_square = challenge.nonce / 64 < 24 && challenge.nonce % 64 < 24;
        lie(f64::from(in_square && seeds.contains(seed)))(challenge, answer)
    };
    assert!(bench.extracts(spoiler).is_some());
}

#[test]
fn a_fountain_has_the_papers_mean_degree_and_needs_few_challenges() {
    let scheme: Scheme = "fountain".parse().unwrap();
    let bench = Bench::new(scheme, 64 << 20, 9);
    let mean = (0..400_000)
        .map(|index| {
            bench
                .replica
                .challenge(&Seed([1; 32]), index)
                .basis
                .weight()
        })
        .sum::<usize>() as f64
        / 400_000.0;
    assert!(
        (mean - 7.8).abs() < 0.15 && (scheme.mean_weight(Geometry::new(1)) - 7.8).abs() < 0.01,
        "{mean}"
    );

    let large = Geometry::new(1 << 30);
    assert!((scheme.failure_rate(large, scheme.tolerated_damage(large)) - 0.13).abs() < 0.005);

    for refused in [0.0, 0.5] {
        let asked = bench
            .extracts(|c, answer| (!chosen(&(&c.basis, c.nonce), refused)).then_some(answer))
            .unwrap();
        let ratio = asked as f64 * (1.0 - refused) / bench.units.len() as f64;
        println!("mean degree {mean:.2}; at ε {refused}: {ratio:.2} n/(1 − ε) challenges");
        assert!(ratio <= 1.15);
    }
}
