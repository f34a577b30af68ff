//! PSU's theorems, checked against its nearest-neighbour extractor on codes small enough to search.

use holdfast_por::bounds::psu_limit;
use holdfast_por::hypothesis::miss_chance;

/// All vectors of this length over the integers modulo `q`.
fn vectors(q: u32, length: u32) -> Vec<Vec<u32>> {
    (0..q.pow(length))
        .map(|number| (0..length).map(|place| number / q.pow(place) % q).collect())
        .collect()
}

fn weight(vector: &[u32]) -> usize {
    vector.iter().filter(|&&entry| entry != 0).count()
}

fn dot(q: u32, a: &[u32], b: &[u32]) -> u32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum::<u32>() % q
}

/// The (q, 2) Reed-Solomon code, of distance q − 1.
fn code(q: u32) -> Vec<Vec<u32>> {
    vectors(q, 2)
        .iter()
        .map(|message| (0..q).map(|x| (message[0] + message[1] * x) % q).collect())
        .collect()
}

/// The fewest wrong answers with which any prover keeps the extractor from being sure of its
/// message. The best that a prover can do is to answer as for one other message, on any of the
/// challenges where the two differ, and every such pair is tried.
fn fewest_to_fool(responses: &[Vec<Vec<u32>>]) -> usize {
    let distance = |a: &[Vec<u32>], b: &[Vec<u32>]| a.iter().zip(b).filter(|(a, b)| a != b).count();
    let fool = |own: &Vec<Vec<u32>>, other: &Vec<Vec<u32>>| {
        let mut given = own.clone();
        let differing = (0..own.len()).filter(|&at| own[at] != other[at]);

        for (count, at) in (1..).zip(differing) {
            given[at] = other[at].clone();
            if distance(&given, other) <= distance(&given, own) {
                return Some((count, given));
            }
        }
        None
    };

    let (fewest, given, own) = responses
        .iter()
        .flat_map(|own| {
            responses
                .iter()
                .filter_map(move |other| fool(own, other).map(|(count, given)| (count, given, own)))
        })
        .min()
        .unwrap();

    let nearest = responses
        .iter()
        .map(|codeword| distance(&given, codeword))
        .min()
        .unwrap();
    assert!(
        responses
            .iter()
            .any(|codeword| codeword != own && distance(&given, codeword) == nearest)
    );
    fewest
}

/// Every prover that fails less than `limit` is extracted from, and the limit is tight to `slack` answers.
fn assert_limit(
    q: u32,
    challenges: &[Vec<u32>],
    respond: impl Fn(&[u32], &[u32]) -> Vec<u32>,
    limit: f64,
    slack: f64,
) {
    let responses =
        Vec::from_iter(code(q).iter().map(|word| {
            Vec::from_iter(challenges.iter().map(|challenge| respond(word, challenge)))
        }));

    let fewest = fewest_to_fool(&responses) as f64;
    let allowed = limit * challenges.len() as f64;
    assert!(
        fewest >= allowed - 1e-9 && fewest < allowed + slack,
        "{fewest} answers fool it, and {allowed} are allowed"
    );
}

#[test]
fn theorems_2_1_and_2_4_for_blocks() {
    for (q, size) in [(3, 1), (5, 1), (3, 2), (5, 2), (7, 1), (7, 3)] {
        let subsets = Vec::from_iter(
            vectors(2, q)
                .into_iter()
                .filter(|subset| weight(subset) == size),
        );
        let limit = psu_limit(miss_chance(q.into(), (q - 1).into(), size as u64), 1.0);
        assert_limit(
            q,
            &subsets,
            |word, subset| {
                word.iter()
                    .zip(subset)
                    .map(|(block, chosen)| block * chosen)
                    .collect()
            },
            limit,
            1.0,
        );
    }
}

#[test]
fn theorem_2_6_for_any_combination() {
    let all = vectors(3, 3).split_off(1);
    assert_limit(
        3,
        &all,
        |word, challenge| vec![dot(3, word, challenge)],
        psu_limit(0.0, 2.0 / 3.0),
        1.0,
    );
}

/// The paper states this one with an estimate of the distance, which errs by a few answers in a
/// field this small. The exact distance is that of its Lemma 2.8.
#[test]
fn theorem_2_9_for_combinations_of_fixed_weight() {
    let choose = |n: u64, k: u64| {
        (0..k).fold(1.0, |ways, i| {
            ways * n.saturating_sub(i) as f64 / (i + 1) as f64
        })
    };
    for (q, size) in [(3u32, 2), (5, 1), (5, 2)] {
        let challenges = Vec::from_iter(
            vectors(q, q)
                .into_iter()
                .filter(|challenge| weight(challenge) as u64 == size),
        );

        let n = u64::from(q);
        let units = f64::from(q - 1);
        let cancelling =
            |w: u64| units / f64::from(q) * (units.powi(w as i32 - 1) - (-1f64).powi(w as i32 - 1));
        let differing = |delta: u64| {
            let hidden: f64 = (1..=size)
                .map(|w| {
                    choose(delta, w)
                        * choose(n - delta, size - w)
                        * units.powi((size - w) as i32)
                        * cancelling(w)
                })
                .sum();
            units.powi(size as i32) * (choose(n, size) - choose(n - delta, size)) - hidden
        };

        let exact = differing(n - 1).min(differing(n)) / 2.0 / challenges.len() as f64;
        assert_limit(
            q,
            &challenges,
            |word, challenge| vec![dot(q, word, challenge)],
            exact,
            1.0,
        );

        let estimate = psu_limit(miss_chance(n, n - 1, size), units / f64::from(q));
        assert!(
            (estimate / exact - 1.0).abs() <= 1.0 / units,
            "{estimate} for {exact}"
        );
    }
}

#[test]
fn theorem_3_6_for_random_tags() {
    let q = 3;
    let challenges = vectors(3, 3).split_off(1);

    // Whatever the message and the tags, an answer that is not authentic suits at most one of the keys that they allow.
    for (word, tags) in code(q)
        .iter()
        .flat_map(|word| vectors(q, 3).into_iter().map(move |tags| (word, tags)))
    {
        for (challenge, answer) in challenges.iter().flat_map(|challenge| {
            vectors(q, 2)
                .into_iter()
                .map(move |answer| (challenge, answer))
        }) {
            let mu = dot(q, challenge, word);
            let tau = dot(q, challenge, &tags);
            let accepted = (0..q)
                .filter(|alpha| answer[1] == (alpha * answer[0] + tau + (q - alpha) * mu) % q)
                .count();
            assert!(if answer == [mu, tau] {
                accepted == 3
            } else {
                accepted <= 1
            });
        }
    }

    // So a wrong answer fails for two keys in three, and the limit on failures shrinks by as much.
    let limit = psu_limit(0.0, (2.0f64 / 3.0).powi(2));
    assert_limit(
        q,
        &challenges,
        |word, challenge| vec![dot(q, word, challenge)],
        limit / (2.0 / 3.0),
        1.0,
    );
}
