//! `audit` and `repair`.

use std::fs;

use crate::harness::*;

#[test]
fn nothing_is_healthy_until_it_is_proven() {
    let fleet = Fleet::new(2);
    fleet.store("file", MIB, "");
    let status = fleet.run("status --json").exits(4).json();
    assert_eq!(
        (&status["nodes"][0]["state"], &status["nodes"][0]["epsilon"]),
        (&"unproven".into(), &serde_json::Value::Null)
    );
    let audit = fleet.json("audit");
    let replica = &audit["replicas"][1];
    for (field, value) in [
        ("archive", "file"),
        ("node", "b"),
        ("scheme", "sw"),
        ("state", "healthy"),
    ] {
        assert_eq!(replica[field], value);
    }
    assert_eq!(
        [
            &replica["volume"],
            &replica["challenges"],
            &replica["failures"]
        ],
        [0, 21, 0]
    );
    assert!((replica["epsilon"]["limit"].as_f64().unwrap() - 0.6980935899656286).abs() < 1e-9);
    assert_eq!(audit["nodes"][1]["epsilon"], replica["epsilon"]);
    assert_eq!(
        (
            &audit["archives"][0]["state"],
            &audit["archives"][0]["bytes"]
        ),
        (&"safe".into(), &MIB.into())
    );
    fleet.ok("status");
}

#[test]
fn a_failed_replica_is_replaced_on_another_node_and_only_then_deleted() {
    for scheme in ["sw", "bjo"] {
        let mut fleet = Fleet::new(2);
        fleet.store("file", 2 * MIB, &format!("--scheme {scheme}"));
        rot(&fleet.replica("a"), 0.05);
        fleet.start("a", "--fault lie=0.9");
        fleet.add("c", "--fault lie=0.9");
        assert_eq!(
            named(&fleet.run("audit --json").exits(3).json(), "nodes", "a")["state"],
            "failed"
        );
        let old = fleet.replica("a");
        fleet.run("repair").exits(3).says("failed its first round");
        assert_eq!((fleet.replica("a"), fleet.replicas("c").len()), (old, 0));
        fleet.add("d", "");
        let status = fleet.json("repair");
        assert_eq!(
            (
                holders(&status),
                all_safe(&status),
                fleet.replicas("a").len()
            ),
            ("bd".into(), true, 0)
        );
        assert_eq!(named(&status, "nodes", "a")["state"], "failed");
        fleet.restores("file", "--from d");
    }
}

#[test]
fn a_node_without_the_manifest_is_not_certified() {
    let fleet = Fleet::new(1);
    fleet.store("file", 1000, "--on a");
    flip(&fleet.replica("a").join("manifest-0"), 100);
    assert_eq!(
        fleet.run("audit --json").exits(3).json()["replicas"][0]["state"],
        "suspect"
    );
    fleet.ok("repair").says("restored the manifest");
    fleet.sh("rm a/replicas/*/*/manifest-*");
    assert_eq!(
        fleet.run("audit --json").exits(3).json()["replicas"][0]["state"],
        "failed"
    );
}

#[test]
fn a_node_that_stalls_on_what_it_would_fail_is_never_certified() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", MIB, "--on a");
    fleet.configure("deadline = '700ms'");
    fleet.start("a", "--fault stall --fault lie=0.6");
    let states = (0..20).map(|_| fleet.run("audit --json").json()["replicas"][0]["state"].clone());
    assert_eq!(
        states
            .inspect(|state| assert_ne!(state, "healthy"))
            .find(|state| state == "failed"),
        Some("failed".into())
    );
    fleet.ok("events").says("stalled");
}

#[test]
fn zeroed_parity_at_a_refill_is_damage_and_never_becomes_an_answer() {
    let fleet = Fleet::new(1);
    fleet.configure("answers = 1");
    fleet.store("file", 2 * MIB, "--on a --scheme bjo");
    let left = |status: serde_json::Value| status["replicas"][0]["answers_left"].as_u64().unwrap();
    let budget = left(fleet.status());
    let run_low = || {
        (1..=6)
            .for_each(|rounds| assert_eq!(left(fleet.json("audit")), budget - rounds * budget / 8))
    };
    run_low();
    assert_eq!(left(fleet.json("repair")), budget);
    run_low();
    let old = fleet.replica("a");
    zero(&old.join("parity"));
    fleet.ok("repair").says("differs from what was stored");
    assert_ne!(fleet.replica("a"), old);
    assert!(fleet.events_on("a").contains(&"written-off".into()));
}

#[test]
fn an_audit_that_runs_out_of_answers_makes_more() {
    let fleet = Fleet::new(1);
    fleet.configure("answers = 1");
    fleet.store("file", 1000, "--on a --scheme bjo");
    (0..10).for_each(|_| drop(fleet.ok("audit")));
}

#[test]
fn light_rot_is_patched_with_little_traffic() {
    let fleet = Fleet::new(2);
    fleet.store("file", 48 * MIB, "");
    let replica = fleet.replica("a");
    let mut costs = Vec::new();
    for damaged in [
        vec![7, blocks(&replica) - 1],
        Vec::from_iter((1..=20).map(|at| at * 600)),
    ] {
        damage(&replica, damaged.clone());
        fleet.restores("file", "--from a");
        let data = fs::read(replica.join("data")).unwrap();
        let repair = fleet.json("repair");
        assert!(
            repair["repairs"][0]["summary"]
                .as_str()
                .unwrap()
                .contains(&format!("patched {} blocks", damaged.len())),
            "{repair}"
        );
        assert!(
            data == fs::read(fleet.replica("a").join("data")).unwrap(),
            "a part was changed"
        );
        assert_eq!(fleet.restores("file", "--from a")["method"], "download");
        costs.push(traffic(&repair));
    }
    println!("traffic for 2 and for 20 damaged blocks of 48 MiB: {costs:?}");
    assert!(costs[0] < 500_000 && costs[1] < 10 * costs[0], "{costs:?}");
}

#[test]
fn a_lone_replica_is_patched_from_its_own_parity() {
    let fleet = Fleet::new(1);
    fleet.store("file", 4 * MIB + 5, "--on a");
    let replica = fleet.replica("a");
    damage(&replica, [3, 1024, blocks(&replica) - 2]);
    fleet.restores("file", "");
    fleet.ok("repair").says("patched 3 blocks");
    (0..5).for_each(|_| drop(fleet.ok("audit")));
}

#[test]
fn with_no_node_to_take_it_a_volume_is_kept_in_the_rescue_folder() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 2 * MIB, "--on a");
    fleet.start("a", "--fault no-download --fault refuse=0.8");
    fleet.run("audit").exits(3);
    fleet.run("repair").exits(3).says("kept an encrypted copy");
    fleet.sh("rm -r a/replicas");
    flip(&children(&fleet.path("home/rescue"))[0], 5000);
    fleet.restores("file", "");
    fleet.add("b", "");
    assert_eq!(holders(&fleet.json("repair")), "b");
    assert_eq!(children(&fleet.path("home/rescue")).len(), 0);
    fleet.restores("file", "");
}
