//! Stateless nodes that look at a challenge before they choose whether to answer it.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use holdfast_por::*;

use crate::bench::{Bench, Node, chosen, lie};

/// What a node makes of the blocks that a challenge names, in their order, out of so many.
type Refuses = fn(&[u64], u64) -> bool;

/// The node wants to keep the first third of the blocks to itself.
fn is_hidden(block: u64, all: u64) -> bool {
    block < all / 3
}

/// An audit names hidden blocks here and there. Sets that aim at them have them in front, or few.
fn looks_aimed(blocks: &[u64], all: u64) -> bool {
    let hidden = blocks
        .iter()
        .filter(|&&block| is_hidden(block, all))
        .count();
    let in_front = blocks
        .iter()
        .take_while(|&&block| is_hidden(block, all))
        .count();
    hidden > 0 && (hidden == in_front || blocks.len() < 32)
}

const STRATEGIES: [(&str, Refuses); 6] = [
    ("by its first block", |blocks, all| {
        is_hidden(blocks[0], all)
    }),
    ("by its last block", |blocks, all| {
        is_hidden(blocks[blocks.len() - 1], all)
    }),
    ("if it is in order", |blocks, _| {
        blocks.len() > 1 && blocks.is_sorted()
    }),
    ("if it has neighbours in a row", |blocks, _| {
        blocks.windows(2).any(|two| two[0] + 1 == two[1])
    }),
    ("if it is rich in hidden blocks", |blocks, all| {
        3 * blocks
            .iter()
            .filter(|&&block| is_hidden(block, all))
            .count()
            > blocks.len()
    }),
    ("if it looks aimed", looks_aimed),
];

fn audits(bench: &Bench) -> impl Iterator<Item = Challenge> {
    (0..1000).map(|index| bench.replica.probe(&Seed([4; 32]).child(index)))
}

/// Each strategy is followed as far as the limit allows. On top of it, the node refuses every
/// challenge whose weight no audit has.
fn choosers_are_extracted_from(scheme: Scheme) {
    let bytes = if matches!(scheme.name(), "sw-public" | "linear-1") {
        600_000
    } else {
        2 << 20
    };
    let bench = Bench::new(scheme, bytes, 11);
    let shape = bench.replica.shape();
    let limit = scheme.limit(Geometry::new(bytes as u64));
    let lightest = audits(&bench)
        .map(|audit| audit.basis.weight())
        .min()
        .unwrap();

    for (name, strategy) in STRATEGIES {
        let suits = |basis: &Basis| strategy(&basis.blocks(shape), shape.blocks());
        let cost = audits(&bench).filter(|audit| suits(&audit.basis)).count() as f64 / 1000.0;
        let share = (0.9 * limit / cost).min(1.0);

        // A set is asked about thousands of times in a row, and its blocks are slow to work out.
        let last = std::sync::Mutex::new((Basis::Listed(Vec::new()), false));
        let chooser = |challenge: &Challenge, answer: Answer| {
            let basis = &challenge.basis;
            let mut last = last.lock().unwrap();
            let (last_basis, refused) = &mut *last;

            if last_basis != basis {
                *refused = basis.weight() < lightest || chosen(basis, share) && suits(basis);
                *last_basis = basis.clone();
            }
            (!*refused).then_some(answer)
        };
        assert!(
            bench.extracts(chooser).is_some(),
            "{scheme}: it refuses a challenge {name}"
        );
    }
}

#[test]
fn every_tagged_scheme_beats_nodes_that_choose() {
    for scheme in Scheme::all().filter(|scheme| scheme.is_tagged()) {
        choosers_are_extracted_from(scheme);
    }
}

#[test]
#[ignore = "takes half a minute or more"]
fn every_other_scheme_beats_nodes_that_choose() {
    for scheme in Scheme::all().filter(|scheme| !scheme.is_tagged()) {
        choosers_are_extracted_from(scheme);
    }
}

/// It knows that it has served all but its hidden blocks, and spots any set that aims at those.
fn guards_its_third(challenge: &Challenge, all: u64) -> bool {
    let blocks = Vec::from_iter(match &challenge.basis {
        Basis::Listed(blocks) => blocks.iter().map(|&block| u64::from(block)),
        _ => unreachable!(),
    });
    looks_aimed(&blocks, all)
}

/// Extracts after a download that gave all but the hidden blocks.
fn extracts_the_rest(bench: &Bench, node: &dyn Oracle) -> bool {
    let all = bench.units.len() as u64;
    bench.salvage(|salvage| {
        for (at, unit) in (0..)
            .zip(&bench.units)
            .filter(|(at, _)| !is_hidden(*at, all))
        {
            bench
                .replica
                .open(at, &mut unit.clone(), &[], salvage)
                .unwrap();
        }
        bench
            .replica
            .extract(node, salvage, &Memory::default(), Seed([9; 32]))
            .unwrap()
    })
}

#[test]
#[ignore = "takes half a minute or more"]
fn sw_beats_a_node_that_passes_nearly_every_audit_and_refuses_what_is_aimed() {
    for scheme in ["sw", "sw-unconditional", "sw-public"] {
        let bench = Bench::new(scheme.parse().unwrap(), 1 << 20, 12);
        let all = bench.units.len() as u64;
        assert_eq!(
            audits(&bench)
                .filter(|audit| guards_its_third(audit, all))
                .count(),
            0
        );

        let cheat =
            |challenge: &Challenge, answer| (!guards_its_third(challenge, all)).then_some(answer);
        let node = Node {
            bench: &bench,
            cheat,
            asked: AtomicU64::new(0),
        };
        assert!(extracts_the_rest(&bench, &node), "{scheme}");
    }
}

#[test]
fn sw_beats_such_a_node_when_it_also_spends_its_whole_limit() {
    let bench = Bench::new(Scheme::SW, 8 << 20, 13);
    let all = bench.units.len() as u64;
    let limit = Scheme::SW.limit(Geometry::new(8 << 20));

    for by_set in [true, false] {
        let cheat = |challenge: &Challenge, answer| {
            if guards_its_third(challenge, all) {
                None
            } else if by_set {
                (!chosen(&challenge.basis, limit)).then_some(answer)
            } else {
                lie(limit)(challenge, answer)
            }
        };

        let node = Node {
            bench: &bench,
            cheat,
            asked: AtomicU64::new(0),
        };
        assert!(extracts_the_rest(&bench, &node));
        assert!(
            node.asked.load(Relaxed) < 60 * all,
            "{:?} of {all}",
            node.asked
        );
    }
}

/// It says that its disk is away whenever a challenge looks aimed.
struct Feigning<'a>(&'a Bench);

impl Oracle for Feigning<'_> {
    fn ask(&self, challenges: &[Challenge]) -> io::Result<Vec<Option<Answer>>> {
        let all = self.0.units.len() as u64;
        if challenges
            .iter()
            .any(|challenge| guards_its_third(challenge, all))
        {
            return Err(io::Error::other("the disk is away"));
        }
        Ok(challenges
            .iter()
            .map(|challenge| respond(challenge, self.0).ok())
            .collect())
    }
}

#[test]
fn sw_beats_a_node_that_feigns_an_outage_when_a_challenge_looks_aimed() {
    let bench = Bench::new(Scheme::SW, 1 << 20, 14);
    assert!(extracts_the_rest(&bench, &Feigning(&bench)));
}
