//! Every block is checked: by `audit --full`, and by the auditor.

use std::sync::{Arc, Mutex};

use por::Basis;
use serde_json::{Value, json};
use wire::{Reason, Request};

use crate::harness::*;

const ADOPT: &str = "adopt repo --name repo --at a:mirror/repo";

fn adopted(packs: u32) -> Fleet {
    let mut fleet = Fleet::new(0);
    (0..packs).for_each(|pack| noise(&fleet.path(format!("repo/data/{pack}")), 1_000_100));
    fleet.sh("touch repo/empty; mkdir mirror; cp -a repo mirror/");
    fleet.add("a", "--export-writable mirror=mirror");
    fleet.ok(ADOPT);
    fleet
}

#[track_caller]
fn damaged_files(fleet: &Fleet) -> Vec<String> {
    let report = fleet.run("audit --full --json").exits(3).json();
    list(&report["damaged_files"])
        .iter()
        .map(|file| file["path"].as_str().unwrap().into())
        .collect()
}

fn all_scrubbed(status: &Value) -> bool {
    list(&status["replicas"])
        .iter()
        .all(|replica| replica["scrubbed"].is_string())
}

/// The first block, if the request is a fold.
fn fold(request: &Request) -> Option<u32> {
    match request {
        Request::Challenge {
            challenge:
                por::Challenge {
                    basis: Basis::Span { first, .. },
                    ..
                },
            ..
        } => Some(*first),
        _ => None,
    }
}

#[test]
fn one_flipped_bit_in_a_mirror_is_found_named_and_mended() {
    let fleet = adopted(20);
    assert!(all_scrubbed(&fleet.json("audit --full")));

    // Its block has the end of another file too.
    flip(&fleet.path("mirror/repo/data/7"), 0);
    assert_eq!(damaged_files(&fleet), ["data/7"]);
    fleet.run("status").exits(3).says("damage in data/7");

    fleet.ok("repair");
    fleet.ok("audit --full");
    fleet.sh("diff -r repo mirror/repo");
}

#[test]
fn an_empty_file_counts_unless_the_source_has_dropped_it_too() {
    let fleet = adopted(1);
    fleet.sh("rm mirror/repo/empty");
    assert_eq!(damaged_files(&fleet), ["empty"]);
    fleet.ok("repair");
    fleet.sh("diff -r repo mirror/repo; echo new > mirror/repo/empty");

    assert_eq!(damaged_files(&fleet), ["empty"]);
    fleet.run("repair").exits(3).says("has grown");
    fleet.sh("grep -q new mirror/repo/empty; rm repo/empty mirror/repo/empty");
    fleet.ok("repair");
    fleet.ok("audit --full");
}

#[test]
fn a_new_empty_file_is_awaited_and_counts_once_it_has_arrived() {
    let fleet = adopted(1);
    fleet.sh("touch repo/new");
    fleet.ok(ADOPT);
    fleet
        .run("audit --full")
        .exits(4)
        .says("has not caught up: it lacks new");

    fleet.sh("cp -a repo/new mirror/repo");
    fleet.ok("audit --full");
    fleet.sh("rm mirror/repo/new");
    assert_eq!(damaged_files(&fleet), ["new"]);
}

#[test]
fn a_mirror_that_was_pruned_with_its_source_is_not_damaged() {
    let fleet = adopted(3);
    fleet.sh("rm repo/data/1 mirror/repo/data/1");
    fleet
        .run("audit --full")
        .exits(4)
        .says("was not checked in full: changed at the source");
}

#[test]
#[ignore = "takes half a minute or more"]
fn each_part_is_covered_under_each_kind_of_scheme() {
    for (scheme, parts) in [
        ("sw", "data parity tags"),
        ("sw-public", "tags"),
        ("fountain", "data"),
        ("bjo", "data parity"),
        ("sentinel", "data"),
    ] {
        let fleet = Fleet::new(3);
        (0..3).for_each(|file| noise(&fleet.path(format!("tree/{file}")), 100_000));
        fleet.ok(&format!(
            "put tree --name tree --scheme {scheme} --copies 2"
        ));
        fleet.ok("audit --full");

        for part in parts.split(' ') {
            let mut all = ["a", "b", "c"].iter().flat_map(|node| fleet.replicas(node));
            let replica = all.find(|replica| bytes_below(replica) > 520_000).unwrap();
            flip(
                &replica.join(part),
                if part == "tags" { 0 } else { 120_000 },
            );

            let named: &[&str] = if part == "data" { &["1"] } else { &[] };
            let files = damaged_files(&fleet);
            assert!(
                scheme == "sentinel" || files == named,
                "{scheme} {part} {files:?}"
            );
            fleet.ok("repair");
            assert!(all_scrubbed(&fleet.json("audit --full")));
        }
    }
}

#[test]
fn folds_take_a_two_thousandth_and_a_download_is_announced() {
    let fleet = Fleet::in_memory(1);
    fleet.store("file", 96 * MIB, "--on a");
    let round = traffic(&fleet.json("audit"));
    let full = fleet.ok("audit --full --json");
    assert!(traffic(&full.json()) < round + 96 * MIB / 2000);
    assert_eq!(full.err, "");

    fleet.sh("$HOLDFAST node add disk $PWD/disk");
    fleet.store("stored", MIB, "--on disk");
    fleet
        .ok("audit --full stored")
        .says("takes a download of 1.3 MiB, since it has no node");
    fleet.store("untagged", MIB, "--on a --scheme bjo");
    fleet
        .ok("audit --full untagged")
        .says("since their scheme has no tags");
}

#[test]
fn a_fold_that_is_not_answered_neither_fails_nor_scrubs() {
    let fleet = Fleet::new(1);
    fleet.store("file", 20 * MIB, "--on a");
    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| {
        if fold(request) > Some(0) {
            Verdict::Deny(Reason::Busy)
        } else {
            Verdict::Pass
        }
    });

    let replica = fleet.run("audit --full --json").exits(4).json()["replicas"][0].take();
    let found = ["state", "challenges", "failures", "scrubbed"].map(|field| replica[field].clone());
    assert_eq!(found, [json!("healthy"), json!(21), json!(0), Value::Null]);
}

#[test]
fn a_range_that_is_not_answered_hides_no_damage_after_it() {
    let fleet = Fleet::new(1);
    fleet.store("file", 20 * MIB, "--on a");
    fleet.ok("audit");
    damage(&fleet.replicas("a")[0], [4500]);

    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| {
        if fold(request) == Some(0) {
            Verdict::Deny(Reason::Busy)
        } else {
            Verdict::Pass
        }
    });
    fleet
        .run("audit --full")
        .exits(3)
        .says("a scrub found damage");
}

#[test]
fn the_auditor_scrubs_mends_and_shows_it() {
    let fleet = adopted(20);
    flip(&fleet.path("mirror/repo/data/3"), 500);
    let metrics = free_address();
    let mut auditor = fleet.auditor(&format!("--scrub 1s --metrics {metrics}"));

    auditor.wait_for("a scrub found damage in data/3");
    fleet.until(&mut auditor, |status| {
        all_safe(status) && all_scrubbed(status)
    });
    fleet.sh("diff -r repo mirror/repo");

    let page = crate::monitoring::fetch(&metrics, "/metrics");
    assert_eq!(
        page.matches("holdfast_replica_scrubbed_timestamp_seconds{")
            .count(),
        2
    );
    assert!(all_scrubbed(&fleet.json("report")));
    assert!(!fleet.ok("status repo").out.contains("never"));
}

#[test]
fn a_scrub_goes_on_after_a_restart_and_keeps_its_date() {
    let fleet = Fleet::in_memory(1);
    fleet.store("file", 40 * MIB, "--on a");
    fleet.ok("audit");
    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| {
        if fold(request) >= Some(8192) {
            Verdict::Deny(Reason::Busy)
        } else {
            Verdict::Pass
        }
    });
    fleet.auditor("--scrub 1s").wait_for("will go on later");
    let stopped = fleet.status();
    assert!(!all_scrubbed(&stopped));

    let folds = Arc::new(Mutex::new(Vec::new()));
    let seen = folds.clone();
    relay.set(move |request, _| {
        seen.lock().unwrap().extend(fold(request));
        Verdict::Pass
    });
    let status = fleet.until(&mut fleet.auditor("--scrub 3000d"), all_scrubbed);
    assert_eq!(*folds.lock().unwrap(), [8192, 8192]);
    assert!(status["replicas"][0]["scrubbed"].as_str() < stopped["time"].as_str());
}

#[test]
#[ignore = "needs root"]
fn a_scrub_sees_rot_beneath_the_cache_and_leaves_the_cache_as_it_was() {
    let mut fleet = Fleet::new(0);
    let _disk = Disk::ext4(&fleet, "a");
    fleet.add("a", "");
    fleet.store("file", 24 * MIB, "--on a");
    let cached = |fleet: &Fleet| {
        fleet
            .sh("fincore -bnro RES a/replicas/*/*/data")
            .out
            .trim()
            .parse::<u64>()
            .unwrap()
    };

    fleet.configure("period = '3000d'");
    fleet.ok("audit");
    fleet.sh("sync; dd if=$(ls a/replicas/*/*/data) iflag=nocache count=0");
    fleet.until(&mut fleet.auditor("--scrub 1s"), all_scrubbed);
    assert_eq!(cached(&fleet), 0);

    fleet.sh(r#"cat a/replicas/*/*/data > before
        block=$(debugfs -R "bmap $(cd a; ls replicas/*/*/data) 9" a.img)
        dd if=/dev/zero of=a.img bs=4096 seek=$block count=1 conv=notrunc
        cmp before a/replicas/*/*/data"#);
    assert_eq!(cached(&fleet), 24 * MIB);
    fleet.run("audit --full").exits(3);
    assert_eq!(cached(&fleet), 24 * MIB);
    fleet.ok("repair").says("patched 1 block on");
    fleet.ok("audit --full");
}
