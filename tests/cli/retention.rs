//! `rm` by the calendar.

use serde_json::json;

use crate::harness::*;

#[test]
fn a_dry_run_says_what_the_real_one_then_does() {
    let fleet = Fleet::new(1);
    (1..=4).for_each(|version| fleet.store("file", 1000 + version, "--on a"));
    let rules = "rm file --keep-last 2 --keep-yearly 1";

    fleet
        .ok("rm file --dry-run")
        .says("would remove 4 versions");
    fleet
        .ok(&format!("{rules} --dry-run"))
        .says("version 3 stays (last)")
        .says("version 2 would go");
    let foretold = fleet.json(&format!("{rules} --dry-run"));
    assert_eq!(fleet.versions("file", "--removed"), [1, 2, 3, 4]);
    assert_eq!(fleet.versions("file", ""), [1, 2, 3, 4]);

    let done = fleet.json(rules);
    assert_eq!(done["versions"], json!([1, 2]));
    assert_eq!(
        [&done["versions"], &done["freed_bytes"]],
        [&foretold["versions"], &foretold["freed_bytes"]]
    );
    assert_eq!(fleet.replicas("a").len(), 2);
}

#[test]
fn the_newest_of_a_period_pushes_nothing_out_if_it_is_lost_or_has_collapsed() {
    let fleet = Fleet::new(1);
    (1..=2).for_each(|version| fleet.store("file", 1000 + version, "--on a"));
    let lost = fleet.added_to("a", || fleet.store("file", 1003, "--on a"));
    std::fs::remove_dir_all(&lost[0]).unwrap();
    fleet.run("put - --name file").exits(4);

    fleet
        .run("rm file --keep-daily 1")
        .exits(4)
        .says("version 3 stays");
    assert_eq!(fleet.versions("file", ""), [2, 3, 4]);
}

#[test]
fn rules_that_make_no_sense_remove_nothing() {
    let fleet = Fleet::new(1);
    fleet.store("file", 1000, "--on a");

    fleet
        .run("rm file --keep-daily 0")
        .exits(2)
        .says("would keep no version");
    fleet.run("rm file --keep-within 7").exits(2).says("30d");
    fleet.run("rm file --keep-daily 1 --version 1").exits(2);
    fleet.run("rm file --keep-weekly 1 --strays").exits(2);
    fleet.ok("rm file --keep-monthly unlimited --keep-within 1y6m");
    assert_eq!(fleet.versions("file", ""), [1]);
}

#[test]
#[ignore = "needs restic and faketime"]
fn the_calendar_keeps_just_what_restics_does() {
    let mut fleet = Fleet::new(1);
    fleet.environment.push(("RESTIC_PASSWORD", "x".into()));
    fleet.environment.push(("TZ", "XYZ-11".into()));
    fleet.sh("restic -r repo --no-cache init");

    let times = [
        "2024-06-01 12:00:00",
        "2024-12-29 23:30:00",
        "2024-12-30 00:30:00",
        "2024-12-31 23:30:00",
        "2025-01-01 00:30:00",
        "2025-01-05 08:00:00",
        "2025-01-31 09:00:00",
        "2025-02-01 02:00:00",
        "2025-02-01 20:10:00",
        "2025-02-01 20:40:00",
        "2025-02-03 10:00:00",
    ];
    for (number, time) in (1..).zip(times) {
        fleet.sh(&format!(
            "echo {number:02} > file; restic -r repo --no-cache backup file --time '{time}' --tag {number}
            faketime -m --exclude-monotonic '{time}' $HOLDFAST put file --name file --on a"
        ));
    }

    // Each has enough periods, since releases of restic differ on the oldest when there are too few.
    for rules in [
        "--keep-daily 4",
        "--keep-weekly 4",
        "--keep-monthly 3 --keep-hourly 3",
        "--keep-yearly 2 --keep-last 3",
        "--keep-within 1m3d",
    ] {
        let theirs = fleet
            .sh(&format!(
                "restic -r repo --no-cache forget --dry-run --json --group-by host {rules}"
            ))
            .json();
        let number = |snapshot: &serde_json::Value| {
            snapshot["tags"][0]
                .as_str()
                .unwrap()
                .parse::<u32>()
                .unwrap()
        };
        let going = Vec::from_iter(list(&theirs[0]["remove"]).iter().rev().map(number));
        assert_eq!(
            fleet.json(&format!("rm file --dry-run {rules}"))["versions"],
            json!(going),
            "{rules}"
        );
    }
}
