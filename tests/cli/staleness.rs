//! `--every`.

use crate::harness::*;
use crate::monitoring::{Receiver, fetch};

#[test]
fn a_backup_that_has_stopped_is_an_alert_a_metric_and_exit_4() {
    let mut fleet = Fleet::new(1);
    let receiver = Receiver::default();
    fleet.configure(&format!("[alerts]\nwebhook = '{}/hook'", receiver.listen()));
    fleet.store("file", 5000, "--on a --every 1d");
    fleet.store("file", 6000, "");
    fleet.recover();
    assert_eq!(
        fleet.json("audit")["archives"][0]["every_seconds"],
        86_400.0
    );

    fleet.home = "home".into();
    fleet.store("file", 7000, "--every 1s");
    let metrics = free_address();
    let mut auditor = fleet.auditor(&format!("--metrics {metrics}"));
    let is_told = |status: &str| {
        let alerts = receiver.bodies("/hook");
        alerts.iter().any(|alert| {
            alert["kind"] == "archive-stale"
                && alert["archive"] == "file"
                && alert["status"] == status
        })
    };

    auditor.until(|| is_told("firing"));
    fleet.until(&mut auditor, all_safe);
    fleet
        .run("status")
        .exits(4)
        .says("\"file\" is stale")
        .says("A backup has stopped");
    assert!(fetch(&metrics, "/metrics").contains("holdfast_archive_stale{archive=\"file\"} 1"));

    fleet.store("file", 8000, "--every off");
    auditor.until(|| is_told("resolved"));
    fleet.until(&mut auditor, all_safe);
    fleet.ok("status");
}

#[test]
fn a_removal_that_ends_the_watch_says_so() {
    let fleet = Fleet::new(1);
    fleet.store("file", 5000, "--on a");
    fleet.store("file", 6000, "--every 1d");
    fleet.store("file", 7000, "");

    assert!(!fleet.ok("rm file --version 2").err.contains("--every"));
    fleet
        .ok("rm file --version 3")
        .says("nobody is told if the backups stop");
}
