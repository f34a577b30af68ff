//! The cost of an archive follows its data, and not the number of its versions.

mod faults;
mod kinds;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::*;

/// What each version of the archive "tree" had in it, by its number.
#[derive(Default)]
struct Nights(BTreeMap<u64, BTreeMap<PathBuf, String>>);

impl Nights {
    /// Adds a file, replaces another of so many `bytes`, and stores the folder.
    fn pass(&mut self, fleet: &Fleet, bytes: u64, flags: &str) -> Ran {
        let night = self.0.len() as u64 + 1;
        noise(&fleet.path(format!("tree/notes/{night}")), 1000 + night);
        noise(&fleet.path(format!("dump-{night}")), bytes);
        std::fs::rename(fleet.path(format!("dump-{night}")), fleet.path("tree/dump")).unwrap();

        self.0.insert(night, contents(&fleet.path("tree")));
        fleet.ok(&format!("put tree --name tree {flags}"))
    }

    /// Enough for a merge to be due.
    fn six(fleet: &Fleet, flags: &str) -> Nights {
        let mut nights = Nights::default();
        for _ in 0..6 {
            nights.pass(fleet, 30_000, flags);
        }
        nights
    }

    #[track_caller]
    fn assert_whole(&self, fleet: &Fleet, versions: impl IntoIterator<Item = u64>) {
        let versions = Vec::from_iter(versions);
        assert_eq!(fleet.versions("tree", ""), versions);

        for version in versions {
            fleet.ok(&format!("get tree out --version {version}"));
            assert_eq!(
                contents(&fleet.path("out")),
                self.0[&version],
                "version {version}"
            );
            std::fs::remove_dir_all(fleet.path("out")).unwrap();
        }
    }
}

fn archive(fleet: &Fleet) -> Value {
    fleet.status()["archives"][0].clone()
}

#[test]
fn cron_is_told_of_a_merge_and_repair_does_it_and_every_version_outlives_the_catalog() {
    let mut fleet = Fleet::new(2);
    let mut nights = Nights::default();
    for _ in 0..5 {
        assert!(!nights.pass(&fleet, 30_000, "").err.contains("merge"));
    }
    nights
        .pass(&fleet, 30_000, "")
        .says("a merge is due in \"tree\": `holdfast repair` would turn 12 volumes into 1");
    let audit = fleet.json("audit");
    let before = audit["archives"][0].clone();
    let month = before["cost"]["audit_bytes_per_month"].as_f64().unwrap();
    assert!(
        (0.8..1.25).contains(&(30.0 * traffic(&audit) as f64 / month)),
        "{audit}"
    );

    fleet.ok("repair").says("merged 12 volumes into volume 12");
    let after = archive(&fleet);
    assert_eq!(
        (fleet.replicas("a").len(), fleet.replicas("b").len()),
        (1, 1)
    );
    assert_eq!(
        (&after["state"], &after["merge"]),
        (&"safe".into(), &Value::Null)
    );
    for (saving, cost) in [
        ("frees_bytes", "stored_bytes"),
        ("saves_audit_bytes_per_month", "audit_bytes_per_month"),
    ] {
        let saved = before["cost"][cost].as_u64().unwrap() - after["cost"][cost].as_u64().unwrap();
        assert_eq!(before["merge"][saving], saved);
    }

    // A new version builds on the merged volume, which is merged again.
    let stored = nights.pass(&fleet, 30_000, "--json").json();
    assert!(stored["new_bytes"].as_u64().unwrap() < 35_000);
    (0..4).for_each(|_| drop(nights.pass(&fleet, 30_000, "")));
    fleet.ok("repair").says("merged 11 volumes");

    fleet.kill("b");
    fleet.home = "other".into();
    fleet.sh("mkdir other; cp home/key other");
    fleet.ok(&format!("recover {}", fleet.nodes["a"].ticket));
    nights.assert_whole(&fleet, 1..=11);
}

#[test]
fn what_no_version_needs_is_given_back_and_a_removed_version_stays_removed() {
    let mut fleet = Fleet::new(1);
    noise(&fleet.path("tree/old"), 3 * MIB);
    let mut nights = Nights::default();
    for night in 1..=6 {
        nights.pass(&fleet, 2 * MIB, "--on a");
        fleet.ok("rm tree --keep 2");
        if night % 3 == 0 {
            fleet.ok("repair");
            assert!(bytes_below(&fleet.path("a")) < 7 * MIB * 17 / 10);
        }
    }

    fleet.recover();
    nights.assert_whole(&fleet, [5, 6]);
    fleet.ok("rm tree");
    assert_eq!(fleet.replicas("a").len(), 0);
}

#[test]
fn the_auditor_merges_by_itself_and_repairs_what_it_has_merged() {
    let mut fleet = Fleet::new(3);
    let nights = Nights::six(&fleet, "--on a,b,c --copies 2");

    let mut auditor = fleet.auditor("--period 2s");
    let status = fleet.until(&mut auditor, |status| {
        list(&status["incidents"])
            .iter()
            .any(|one| one["task"] == "merge" && one["outcome"] == "resolved")
    });
    assert_eq!(list(&status["replicas"]).len(), 2);
    drop(auditor);

    // The replica that replaces a lost one has to carry the map and the versions too.
    let holders = holders(&status);
    fleet.sh(&format!("rm -r {}/replicas/*/*", &holders[..1]));
    fleet.ok("repair");
    fleet.sh(&format!("rm -r {}/replicas/*/*", &holders[1..]));
    fleet.recover();
    nights.assert_whole(&fleet, 1..=6);
}

#[test]
fn one_small_file_comes_out_of_a_merged_volume_by_itself() {
    let fleet = Fleet::new(1);
    let mut nights = Nights::default();
    (0..6).for_each(|_| drop(nights.pass(&fleet, MIB, "--on a")));
    fleet.ok("repair").says("merged");

    let got = fleet.json("get tree note --version 2 --path notes/1");
    assert!(traffic(&got) < 1_200_000, "{got}");
    fleet.sh("cmp note tree/notes/1");
}

#[test]
fn a_node_learns_the_length_of_a_volume_only_to_256_kib() {
    let fleet = Fleet::new(1);
    for (name, bytes) in [("x", 300_001), ("y", 500_000)] {
        let added = fleet.added_to("a", || fleet.store(name, bytes, "--on a"));
        assert_eq!(added[0].join("data").metadata().unwrap().len(), 512 << 10);

        // Decoding writes the whole volume straight into the file.
        damage(&added[0], [3, 127]);
        assert_eq!(fleet.restores(name, "")["method"], "decode");
    }
}
