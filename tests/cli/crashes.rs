//! `kill -9`, at points spread over the whole of each piece of work.

use std::time::{Duration, Instant};

use crate::harness::*;

const POINTS: u32 = 8;

/// Moments at which to kill work that takes as long as `work`, and one after its end.
fn moments(work: impl FnOnce()) -> std::vec::IntoIter<Duration> {
    let (started, mut chance) = (Instant::now(), stream(b"moments"));
    work();
    let span = started.elapsed();
    Vec::from_iter(
        (0..=POINTS)
            .map(|point| span.mul_f64((f64::from(point) + chance.unit()) / f64::from(POINTS))),
    )
    .into_iter()
}

/// After a repair every archive is whole, and the nodes hold just what the catalog says.
#[track_caller]
fn assert_tidy(fleet: &mut Fleet) {
    for node in Vec::from_iter(fleet.nodes.keys().cloned()) {
        let incoming = fleet.path(&node).join("incoming");
        fleet
            .nodes
            .get_mut(&node)
            .unwrap()
            .process
            .as_mut()
            .unwrap()
            .until(|| children(&incoming).is_empty());
    }
    fleet.ok("repair");
    let status = fleet.json("audit");
    let on_disk = fleet.nodes.keys().flat_map(|node| fleet.replicas(node));
    let mut on_disk = Vec::from_iter(
        on_disk.map(|replica| replica.file_name().unwrap().to_str().unwrap().to_owned()),
    );
    let mut known = Vec::from_iter(
        list(&status["replicas"])
            .iter()
            .map(|replica| replica["id"].as_str().unwrap()),
    );
    on_disk.sort();
    known.sort();
    assert_eq!(on_disk, known);
    for archive in list(&status["archives"]) {
        assert_eq!(archive["stray_volumes"], 0);
        fleet.sh(&format!("$HOLDFAST get {} - | cmp - file", archive["name"]));
    }
}

fn put_survives(kill_node: bool) {
    let mut fleet = Fleet::new(2);
    fleet.configure("volume_size = '1MiB'\nkeep_unfinished = '0'");
    let mut acknowledged = Vec::new();
    for (index, moment) in moments(|| fleet.store("file", 3 * MIB, "")).enumerate() {
        let mut put = fleet.spawn(&format!("put file --name v{index}"));
        let mut code = put.run_for(moment);
        if kill_node {
            fleet.start("a", "");
            code = put.finish();
            assert!(matches!(code, Some(0 | 4)), "{:?}", put.said);
        }
        acknowledged.extend(code.map(|_| format!("v{index}")));
    }
    assert!(matches!(fleet.run("put file --name v3").code, Some(0 | 4)));
    assert_tidy(&mut fleet);
    acknowledged
        .iter()
        .for_each(|name| drop(fleet.ok(&format!("ls {name}"))));
}

#[test]
fn put_is_killed() {
    put_survives(false);
}

#[test]
fn a_node_is_killed_during_put() {
    put_survives(true);
}

#[test]
fn rm_or_its_node_is_killed() {
    let mut fleet = Fleet::new(2);
    fleet.configure("volume_size = '64KiB'");
    fleet.store("file", 300_000, "");
    for (index, moment) in moments(|| drop(fleet.ok("rm file"))).enumerate() {
        fleet.ok(&format!("put file --name v{index}"));
        let mut rm = fleet.spawn(&format!("rm v{index}"));
        if rm.run_for(moment).is_none() && index % 2 == 1 {
            fleet.start("a", "");
            assert!(matches!(rm.finish(), Some(0 | 4)), "{:?}", rm.said);
        }
    }
    assert_tidy(&mut fleet);
}

#[test]
fn a_repair_is_killed_by_way_of_the_command_the_auditor_or_a_node() {
    let mut fleet = Fleet::new(3);
    fleet.store("file", 3 * MIB, "");
    let lose_one = |fleet: &Fleet| {
        let holder = holders(&fleet.status())[..1].to_owned();
        fleet.sh(&format!("rm {holder}/replicas/*/*/data"));
        fleet.run("audit").exits(3);
    };
    lose_one(&fleet);
    for (index, moment) in moments(|| drop(fleet.ok("repair"))).enumerate() {
        lose_one(&fleet);
        let mut work = fleet.spawn(if index % 3 == 0 { "run" } else { "repair" });
        if work.run_for(moment).is_none() && index % 3 == 2 {
            ["a", "b", "c"]
                .iter()
                .for_each(|node| fleet.start(node, ""));
            work.finish();
        }
        drop(work);
        fleet.restores("file", "");
        fleet.run("audit");
        fleet.ok("repair");
    }
    assert_tidy(&mut fleet);
    assert_eq!(holders(&fleet.status()).len(), 2);
}

#[test]
fn a_refill_or_an_audit_is_killed_and_no_answer_comes_back_unspent() {
    let mut fleet = Fleet::new(1);
    fleet.configure("answers = 1");
    fleet.store("file", MIB, "--on a --scheme bjo");
    let left = |fleet: &Fleet| {
        fleet.status()["replicas"][0]["answers_left"]
            .as_u64()
            .unwrap()
    };
    let budget = left(&fleet);
    let run_low = |fleet: &Fleet| {
        while 4 * left(fleet) > budget {
            fleet.ok("audit");
        }
    };
    run_low(&fleet);
    for moment in moments(|| drop(fleet.ok("repair"))).step_by(2) {
        run_low(&fleet);
        let before = left(&fleet);
        fleet.spawn("repair").run_for(moment);
        assert!([before, budget].contains(&left(&fleet)));
    }
    fleet.ok("repair");
    fleet.start("a", "--fault delay=1h");
    let before = left(&fleet);
    fleet.spawn("audit").until(|| left(&fleet) < before);
    assert_eq!(left(&fleet), before - budget / 8);
    fleet.start("a", "");
    assert_tidy(&mut fleet);
}
