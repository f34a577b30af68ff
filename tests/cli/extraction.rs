//! A node that refuses downloads gives up the data all the same.

use crate::harness::*;

/// Gives the traffic as a multiple of the replica.
fn extracts(scheme: &str, faults: &str, rotten: f64) -> f64 {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 16 * MIB, &format!("--on a --scheme {scheme}"));
    rot(&fleet.replica("a"), rotten);
    let honest = rotten == 0.0 && (faults.is_empty() || faults.contains("delay"));
    fleet.start("a", &format!("--fault no-download {faults}"));
    let report = fleet.restores("file", "");
    assert_eq!(report["method"], "extract");
    // What an extraction met counts against the replica, and nothing else does.
    assert_eq!(fleet.status()["replicas"][0]["damaged"], !honest);
    let cost = traffic(&report) as f64 / bytes_below(&fleet.replica("a")) as f64;
    println!("{scheme} {faults} with {rotten} rot: {cost:.2} times the replica");
    cost
}

#[test]
fn bjo_without_lies_costs_at_most_five_replicas() {
    assert!(extracts("bjo", "", 0.0) <= 5.0);
}

#[test]
fn bjo_through_lies() {
    extracts("bjo", "--fault lie=0.25", 0.0);
}

#[test]
fn bjo_through_forged_codewords() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 16 * MIB, "--on a --scheme bjo");
    fleet.start("a", "--fault no-download --fault forge=0.3");

    // One extraction in six meets no forged set, and then needs no second pass.
    let one_pass = 5 * bytes_below(&fleet.replica("a"));
    while traffic(&fleet.restores("file", "")) <= one_pass {
        assert_eq!(fleet.status()["replicas"][0]["damaged"], false);
    }
    assert_eq!(fleet.status()["replicas"][0]["damaged"], true);
}

#[test]
fn bjo_through_lies_on_rot() {
    extracts("bjo", "--fault lie=0.1", 0.002);
}

#[test]
fn bjo_through_rot_alone() {
    extracts("bjo", "", 0.002);
}

#[test]
fn sw_through_refusals() {
    extracts("sw", "--fault refuse=0.9", 0.0);
}

#[test]
fn sw_through_lies_on_rot() {
    extracts("sw", "--fault lie=0.5", 0.01);
}

#[test]
fn sw_from_a_slow_node() {
    assert!(extracts("sw", "--fault delay=300ms", 0.0) < 1.2);
}

#[test]
fn the_demo_ends_with_every_byte_back() {
    let fleet = Fleet::without_home();
    noise(&fleet.path("file"), 3 * MIB);
    let ran = fleet
        .ok("demo file --headless")
        .says("is condemned")
        .says("by extraction")
        .says("is unreachable");
    assert_eq!(ran.out.matches("all bytes match").count(), 2);
    assert!(!ran.out.contains("on \"berlin\" is condemned"));
}
