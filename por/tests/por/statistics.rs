use holdfast_por::{Counts, Decision, Seed, Stream, Wald};

fn share_of_rounds(wald: Wald, rate: f64, wanted: Decision, stream: &mut Stream) -> f64 {
    let mut round = || {
        let mut score = 0.0;
        loop {
            score += if stream.unit() >= rate {
                wald.pass_step()
            } else {
                wald.failure_step()
            };
            if let Some(decision) = wald.decide(score) {
                return decision;
            }
        }
    };
    (0..100_000).filter(|_| round() == wanted).count() as f64 / 100_000.0
}

#[test]
fn both_error_bounds_hold() {
    let mut stream = Stream::new(&Seed([1; 32]));
    for (limit, lambda, alpha) in [(0.61, 0.02, 0.05), (0.09, 0.05, 0.01), (0.25, 0.01, 0.03)] {
        let wald = Wald::new(limit, lambda, alpha);
        let certified = share_of_rounds(wald, wald.bad_rate, Decision::Certify, &mut stream);
        let condemned = share_of_rounds(wald, wald.good_rate, Decision::Condemn, &mut stream);
        println!(
            "limit {limit}: certified {certified} of λ {lambda}, condemned {condemned} of α \
             {alpha}"
        );
        assert!(
            certified > 0.0 && certified <= lambda,
            "{certified} at {limit}"
        );
        assert!(
            condemned > 0.0 && condemned <= alpha,
            "{condemned} at {limit}"
        );
    }
}

#[test]
fn the_interval_covers_epsilon_at_every_step() {
    let mut stream = Stream::new(&Seed([2; 32]));
    for rate in [0.0, 0.01, 0.09, 0.5, 0.9] {
        let mut covered_throughout = || {
            let mut counts = Counts::default();
            (0..630).all(|_| {
                if stream.unit() >= rate {
                    counts.add_pass();
                } else {
                    counts.add_failure();
                }

                let interval = counts.interval().unwrap();
                (interval.lower..=interval.upper).contains(&rate)
            })
        };
        let covered = (0..1000).filter(|_| covered_throughout()).count();
        println!("ε {rate}: covered in {covered} of 1000");
        assert!(covered >= 950, "{covered} of 1000 at {rate}");
    }
}

#[test]
fn the_interval_narrows_with_evidence() {
    assert_eq!(Counts::default().interval(), None);
    let after = |challenges, failures| {
        Counts {
            challenges,
            failures,
        }
        .interval()
        .unwrap()
    };
    assert_eq!(after(21, 0).lower, 0.0);
    assert!(
        (after(21, 0).upper - 0.2154).abs() < 1e-3,
        "{:?}",
        after(21, 0)
    );
    assert_eq!(after(4, 4).upper, 1.0);
    assert!((after(10_000, 1000).lower - 0.088549).abs() < 2e-6);
    assert!((after(10_000, 1000).upper - 0.112285).abs() < 2e-6);
}
