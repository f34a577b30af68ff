//! `get --check`.

use crate::harness::*;

#[test]
fn a_drill_takes_the_way_that_it_is_told_and_harms_no_honest_node() {
    for flags in [
        "--on a",
        "--on a --scheme bjo",
        "--on a --scheme fountain",
        "--spread 1/2",
    ] {
        let fleet = Fleet::new(2);
        noise(&fleet.path("tree/file"), 2 * MIB);
        fleet.ok(&format!("put tree --name tree {flags}"));
        fleet.ok("audit");
        let before = (
            children(fleet.dir.path()),
            fleet.status()["replicas"].take(),
        );

        for method in ["download", "decode", "extract"] {
            let drill = fleet.json(&format!("get tree --check --method {method}"));
            assert_eq!(drill["method"], method, "{flags}");
            assert!(traffic(&drill) > 2 * MIB);
        }
        assert_eq!(
            (
                children(fleet.dir.path()),
                fleet.json("status")["replicas"].take()
            ),
            before,
            "{flags}"
        );
    }
}

#[test]
fn a_drill_of_decoding_records_the_damage_that_it_meets() {
    for (scheme, blocks) in [("sw", 520..590), ("bjo", 100..104), ("bjo", 100..130)] {
        let fleet = Fleet::new(1);
        fleet.store("file", 2 * MIB, &format!("--on a --scheme {scheme}"));
        fleet.ok("audit");
        damage(&fleet.replicas("a")[0], blocks);

        fleet.ok("get file --check --method decode").says("warning");
        fleet.run("status").exits(3);
    }
}

#[test]
fn the_report_lists_the_drills_and_one_that_fails_names_its_files() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/file"), 2 * MIB);
    fleet.ok("put tree --name tree --on a");
    fleet.ok("get tree --check").says("kept nothing");
    fleet.run("get tree --check --path none").exits(1);
    fleet.run("get tree out --check").exits(2);

    let largest = fleet
        .replicas("a")
        .into_iter()
        .max_by_key(|replica| bytes_below(replica));
    zero(&largest.unwrap().join("data"));
    fleet
        .run("get tree --check")
        .exits(3)
        .says("not restored: file");

    let report = fleet.json("report --out page.html");
    let passed = Vec::from_iter(
        list(&report["drills"])
            .iter()
            .map(|drill| drill["passed"] == true),
    );
    assert_eq!(passed, [true, false]);
    fleet.sh("grep -q 'beyond what its code can mend' page.html");
}

#[test]
fn an_extraction_that_cannot_be_rehearsed_declares_nothing_lost() {
    let mut fleet = Fleet::new(1);
    fleet.sh("$HOLDFAST node add disk $PWD/disk");
    fleet.store("stored", 5000, "--on disk");
    fleet
        .run("get stored --check --method extract")
        .exits(2)
        .says("takes a node");

    fleet.store("file", 5000, "--on a");
    fleet.start("a", "--fault refuse=1");
    fleet
        .run("get file --check --method extract")
        .exits(3)
        .says("leave out --from and --method");
    assert_ne!(named(&fleet.status(), "archives", "file")["state"], "lost");
}
