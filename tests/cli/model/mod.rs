//! Random histories on the real binary: two homes, old copies of them, nodes that leave and return,
//! lost replicas, and commands that are killed or overtaken between any two requests.
//!
//! Every version that was acknowledged, and that the user did not remove, must restore byte for byte
//! from the key alone, unless the injected faults took its last copy. No command may give stale or
//! partial data without saying so, and none may report damage where none was injected.
//!
//! A seed fixes the steps. Ids and timing are the program's own, so a failure prints its history.

mod ledger;
mod oracle;
mod steps;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use world::{Gate, World};

const STEPS: u64 = 100;

/// Gives the broken promise, with the history that led to it.
fn live(seed: u64, gate: Gate) -> Result<(), String> {
    let mut world = World::new(seed, gate);
    let lived = catch_unwind(AssertUnwindSafe(|| {
        (0..STEPS).for_each(|_| world.step());
        world.settle();
    }));
    println!("seed {seed}: {:?}", world.tally);

    lived.map_err(|panic| {
        let why = panic
            .downcast_ref::<String>()
            .map_or("see above", String::as_str);
        format!("seed {seed}:\n{}\n{why}", world.history.join("\n"))
    })
}

fn hold(seeds: impl IntoIterator<Item = u64>) {
    for seed in seeds {
        live(seed, Gate::InPlace).unwrap_or_else(|broken| panic!("{broken}"));
    }
}

#[test]
#[ignore = "takes half a minute or more"]
fn a_history_with_faults() {
    hold([0]);
}

#[test]
#[ignore = "takes half a minute or more"]
fn a_history_without_faults() {
    hold([1]);
}

#[test]
fn without_the_gate_data_is_lost() {
    let broken = (0..10).find_map(|seed| live(seed, Gate::Bypassed).err());
    assert!(broken.expect("the model noticed nothing").contains("LOST"));
}

/// `HOLDFAST_MODEL_SEEDS=100..300` takes 20,000 steps.
#[test]
#[ignore = "takes some minutes"]
fn many_more_histories() {
    let seeds = std::env::var("HOLDFAST_MODEL_SEEDS").unwrap_or("2..12".into());
    let (first, end) = seeds
        .split_once("..")
        .expect("seeds are written as FIRST..END");
    hold(first.parse().unwrap()..end.parse().unwrap());
}
