//! Disks that are rotated.

use super::repository;
use crate::harness::*;

/// The stores `nas` and `usb`, of which the second may be away for so long.
fn with_a_disk(away: &str) -> Fleet {
    let fleet = Fleet::new(0);
    fleet.configure("lambda = 0.1");
    fleet.sh(&format!(
        "mkdir nas usb
        $HOLDFAST node add nas $PWD/nas/store --export-writable m=$PWD/nas/mirror
        $HOLDFAST node add usb $PWD/usb/store --export-writable m=$PWD/usb/mirror --away {away}"
    ));
    fleet
}

fn replicas_in(fleet: &Fleet, disk: &str) -> usize {
    fleet.replicas(&format!("{disk}/store")).len()
}

const UNPLUG: &str = "mv usb shelf; mkdir usb";
const PLUG_IN: &str = "rmdir usb; mv shelf usb";

#[test]
fn a_disk_that_is_away_raises_no_alert_and_is_not_replaced_until_its_time_is_up() {
    let fleet = with_a_disk("30d");
    fleet.store("file", 5000, "");
    fleet.sh(&format!("$HOLDFAST node add spare $PWD/spare; {UNPLUG}"));

    let mut auditor = fleet.auditor("--period 300ms --grace 1s");
    fleet.until(&mut auditor, |status| {
        named(status, "nodes", "nas")["challenges"].as_u64() > Some(80)
    });
    let status = fleet.run("status --json").exits(4).json();
    assert_eq!(holders(&status), "nasusb");
    assert_eq!(named(&status, "nodes", "usb")["state"], "unreachable");
    assert_eq!(status["archives"][0]["state"], "degraded");
    assert_eq!(status["archives"][0]["awaits_a_disk"], true);
    drop(auditor);

    fleet.sh(&format!(
        "{PLUG_IN}; $HOLDFAST node add usb $PWD/usb/store --away 1ms; {UNPLUG}"
    ));
    let mut auditor = fleet.auditor("--period 300ms --grace 1s");
    fleet.until(&mut auditor, |status| holders(status) == "nasspare");
}

#[test]
fn merges_and_deletions_go_ahead_and_the_disk_keeps_its_volumes_until_it_has_the_new_ones() {
    let fleet = with_a_disk("30d");
    for night in 0..7 {
        noise(&fleet.path(format!("tree/{night}")), 50_000);
        fleet.ok("put tree --name tree");
    }
    fleet.sh(&format!("$HOLDFAST node add spare $PWD/spare; {UNPLUG}"));

    fleet.run("repair").says("merged");
    fleet.ok("rm tree --keep 3");
    assert!(replicas_in(&fleet, "nas") <= 10);
    assert_eq!(
        (replicas_in(&fleet, "shelf"), fleet.replicas("spare").len()),
        (14, 0)
    );

    fleet.sh(PLUG_IN);
    fleet
        .run("rm tree --keep 3")
        .exits(4)
        .says("keeps its old volumes");
    assert_eq!(replicas_in(&fleet, "usb"), 14);
    fleet.ok("repair");
    fleet.ok("audit");
    assert_eq!(
        (replicas_in(&fleet, "usb"), fleet.replicas("spare").len()),
        (replicas_in(&fleet, "nas"), 0)
    );
    fleet.restores("tree", "--from usb");
}

#[test]
fn a_mirror_catches_up_with_the_prunes_that_it_has_missed() {
    let fleet = with_a_disk("30d");
    let sync = "adopt repo --name repo --sync --at nas:m usb:m";
    repository(&fleet, "repo", 0..24);
    fleet.ok(sync);
    fleet.sh(UNPLUG);

    for night in 0..3 {
        repository(&fleet, "repo", 24 + 4 * night..28 + 4 * night);
        fleet.sh(&format!(
            "rm repo/index/{} 'repo/data/00/pack {}'; echo {night} > repo/config",
            24 + 4 * night,
            3 * night
        ));
        fleet.run(sync).exits(4);
        fleet.sh("diff -r repo nas/mirror; test -z \"$(ls usb)\"");
        assert_eq!(fleet.versions("repo", "").len(), 1);
    }

    fleet.sh(PLUG_IN);
    let back = fleet.json(sync);
    assert!(back["new_bytes"].as_u64().unwrap() < 10_000, "{back}");
    fleet.sh("diff -r repo usb/mirror");
    fleet.ok("audit");
    fleet.restores("repo", "--from usb");
}
