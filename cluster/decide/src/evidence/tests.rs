use std::time::Duration;

use proto::Id;
use snapshot::{State, Time};

use super::round::{Settled, Unspent, WITNESSES};
use super::{Budget, Evidence, Finding, Hindrance, Open, Outcome};
use crate::policy::{Now, Policy, Rules};

const HOUR: Duration = Duration::from_secs(3600);
const NOW: Now = Now {
    wall: Time(1 << 40),
    watched: Duration::ZERO,
};

fn rules() -> Rules {
    Policy::default().rules_for_limit(0.61)
}

pub(crate) fn unspent(_: &mut Option<Budget>, count: usize) -> Vec<Unspent> {
    vec![
        Unspent {
            batch: Id([0; 16]),
            index: 0,
            expected: None
        };
        count
    ]
}

pub(crate) fn passed(open: &Open) -> Settled {
    Settled {
        serial: open.serial,
        outcome: Outcome::Passed,
    }
}

/// One visit to a node that treats each challenge as `node` says.
fn visit(evidence: &mut Evidence, most: usize, node: impl Fn(u64) -> Outcome) -> Vec<Finding> {
    let sent = evidence.draw(most, NOW, &rules(), unspent);
    let outcomes: Vec<_> = sent
        .iter()
        .map(|open| Settled {
            serial: open.serial,
            outcome: node(open.serial),
        })
        .collect();
    evidence.hindrance = outcomes
        .iter()
        .any(|settled| settled.outcome == Outcome::Late)
        .then_some(Hindrance::Late);

    let findings = evidence.settle(&outcomes, &rules());
    assert_eq!(
        evidence.clone().settle(&outcomes[..1], &rules()),
        [],
        "counted twice"
    );
    *evidence = serde_json::from_str(&serde_json::to_string(evidence).unwrap()).unwrap();
    [findings, evidence.close_round(2, &rules())].concat()
}

fn certified() -> Evidence {
    let mut evidence = Evidence::new(NOW);
    visit(&mut evidence, usize::MAX, |_| Outcome::Passed);
    assert_eq!(
        (evidence.state(NOW.wall), evidence.total.challenges),
        (State::Healthy, 21)
    );
    evidence
}

#[test]
fn a_year_of_good_answers_hides_nothing() {
    let mut evidence = certified();
    (0..365).for_each(|_| drop(visit(&mut evidence, usize::MAX, |_| Outcome::Passed)));
    visit(&mut evidence, usize::MAX, |_| Outcome::Failed("wrong"));
    assert_eq!(
        (evidence.state(NOW.wall), evidence.total.failures),
        (State::Failed, 4)
    );
    assert_eq!(evidence.epoch.interval().unwrap().estimate, 1.0);
}

#[test]
fn an_open_challenge_holds_back_later_passes_even_through_a_restart() {
    for excuse in [Outcome::Excused, Outcome::Late] {
        let mut evidence = Evidence::new(NOW);
        for _ in 0..2 {
            visit(&mut evidence, usize::MAX, |serial| {
                if serial == 3 { excuse } else { Outcome::Passed }
            });
            assert_eq!((evidence.total.challenges, evidence.certificate), (3, None));
            evidence.restart_round();
        }
    }
}

#[test]
fn stalling_fails_only_while_other_challenges_are_answered() {
    let mut silent = certified();
    let mut excused = certified();
    let mut choosy = certified();

    for _ in 0..200 {
        visit(&mut silent, 1, |_| Outcome::Late);
        visit(&mut excused, usize::MAX, |serial| {
            if serial % 2 == 0 {
                Outcome::Excused
            } else {
                Outcome::Passed
            }
        });
    }
    assert_eq!(
        (
            silent.total.failures,
            excused.total.failures,
            excused.rounds
        ),
        (0, 0, 1)
    );
    assert!(silent.open.len() <= 21 + WITNESSES);

    for visits in 1..=3 {
        visit(&mut choosy, usize::MAX, |serial| {
            if serial < 40 && serial % 2 == 0 {
                Outcome::Late
            } else {
                Outcome::Passed
            }
        });
        assert_eq!(choosy.condemned, visits == 3);
    }
}

#[test]
fn a_round_without_the_manifest_condemns() {
    for (copies, state) in [(0, State::Failed), (1, State::Suspect), (2, State::Healthy)] {
        let mut evidence = Evidence {
            score: -14.0,
            began: Some(NOW.wall),
            ..certified()
        };
        evidence.close_round(copies, &rules());
        assert_eq!(evidence.state(NOW.wall), state);
    }
}

#[test]
fn a_certificate_lapses_after_two_periods_or_if_the_clock_goes_back() {
    let evidence = certified();
    assert_eq!(evidence.state(NOW.wall.plus(48 * HOUR)), State::Healthy);
    assert_eq!(evidence.state(NOW.wall.plus(49 * HOUR)), State::Unproven);
    assert_eq!(evidence.state(NOW.wall.minus(HOUR)), State::Unproven);
    assert!(!evidence.is_overdue(
        Now {
            wall: NOW.wall.plus(999 * HOUR),
            ..NOW
        },
        72 * HOUR
    ));
}

fn after(hours: u32) -> Now {
    Now {
        wall: NOW.wall.plus(hours * HOUR),
        watched: hours * HOUR,
    }
}

/// Passes up to `most` challenges at `now`, and gives how many there were.
fn pass(evidence: &mut Evidence, most: usize, now: Now) -> usize {
    let sent = evidence.draw(most, now, &rules(), unspent);
    let outcomes = Vec::from_iter(sent.iter().map(passed));
    evidence.settle(&outcomes, &rules());
    sent.len()
}

#[test]
fn a_round_that_ends_late_moves_neither_the_date_nor_the_lapse_nor_the_grace() {
    let mut evidence = Evidence::new(NOW);
    pass(&mut evidence, 20, after(1));
    pass(&mut evidence, 1, after(40));
    evidence.close_round(2, &rules());

    assert_eq!(evidence.certificate.unwrap().at, after(1).wall);
    assert_eq!(evidence.state(after(49).wall), State::Healthy);
    assert_eq!(evidence.state(after(50).wall), State::Unproven);
    assert!(evidence.is_overdue(after(74), 72 * HOUR));
}

#[test]
fn passes_go_stale_while_the_proof_of_the_manifest_is_held_back() {
    let mut evidence = Evidence::new(NOW);
    assert_eq!(pass(&mut evidence, usize::MAX, NOW), 21);
    assert_eq!(pass(&mut evidence, usize::MAX, after(12)), 0);
    assert_eq!(pass(&mut evidence, 1, after(13)), 1);
    assert_eq!(evidence.close_round(2, &rules()), []);
}

#[test]
fn answers_that_were_saved_up_earn_no_certificate() {
    let mut evidence = Evidence::new(NOW);
    visit(&mut evidence, usize::MAX, |_| Outcome::Excused);
    evidence.restart_round();
    visit(&mut evidence, usize::MAX, |_| Outcome::Passed);
    assert_eq!(
        (
            evidence.total.challenges,
            evidence.score,
            evidence.certificate
        ),
        (21, 0.0, None)
    );
}

#[test]
fn old_passes_do_not_count_towards_a_new_certificate() {
    let mut evidence = Evidence::new(NOW);
    visit(&mut evidence, 20, |_| Outcome::Passed);
    let later = Now {
        wall: NOW.wall.plus(100 * HOUR),
        ..NOW
    };
    assert_eq!(evidence.draw(99, later, &rules(), unspent).len(), 21);
}
