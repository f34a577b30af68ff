//! `adopt --sync`.

use std::sync::{Arc, Mutex};

use wire::Request;

use super::kinds::Store;
use super::repository;
use crate::harness::*;

const SYNC: &str = "adopt repo --name repo --sync --at s:m";

fn synced() -> Store {
    let store = Store::folder().added_with("--export-writable");
    repository(&store.fleet, "repo", 0..24);
    store.fleet.ok(SYNC);
    store
}

/// One node, a, whose export "m" is the folder `mirror`.
fn with_a_node(flags: &str) -> Fleet {
    let mut fleet = Fleet::new(0);
    fleet.configure("lambda = 0.01");
    fleet.sh("mkdir mirror");
    fleet.add("a", &format!("--export-writable m=mirror {flags}"));
    repository(&fleet, "repo", 0..12);
    fleet
}

#[test]
fn data_goes_first_and_deletions_last() {
    let fleet = with_a_node("");
    let sync = "adopt repo --name repo --sync --at a:m";
    fleet.ok(sync);
    fleet.sh("rm 'repo/data/00/pack 0' repo/index/12 repo/snapshots/12");
    repository(&fleet, "repo", 12..15);

    let relay = Relay::before(&fleet, "a");
    let steps = Arc::new(Mutex::new(Vec::new()));
    let noted = steps.clone();
    relay.set(move |request, _| {
        let top = |path: &[u8]| {
            String::from_utf8_lossy(path)
                .split('/')
                .next()
                .unwrap()
                .to_owned()
        };
        noted.lock().unwrap().extend(match request {
            Request::WriteFile { file, .. } => Some(format!("+{}", top(&file.path))),
            Request::SetAside { .. } => Some("aside".into()),
            Request::RemoveFile(file) => Some(format!("-{}", top(&file.path))),
            _ => None,
        });
        Verdict::Pass
    });
    fleet.ok(sync);

    let mut steps = steps.lock().unwrap().clone();
    steps.dedup();
    assert_eq!(
        steps.join(" "),
        "+data +index +snapshots aside -snapshots -index -data"
    );
}

#[test]
fn a_sync_that_is_killed_at_any_step_loses_nothing_and_the_next_one_ends_it() {
    let fleet = with_a_node("");
    let sync = "adopt repo --name repo --sync --at a:m";
    fleet.ok(sync);
    let relay = Relay::before(&fleet, "a");

    let steps: [fn(&Request) -> bool; 3] = [
        |request| matches!(request, Request::WriteFile { .. }),
        |request| matches!(request, Request::SetAside { .. }),
        |request| matches!(request, Request::RemoveFile(_)),
    ];
    for (night, is_the_step) in (0..).zip(steps) {
        let before = *fleet.versions("repo", "").last().unwrap();
        fleet.sh(&format!(
            "cp -a repo night{night}; rm 'repo/data/00/pack {}'; echo {night} > repo/config",
            3 * night
        ));
        noise(&fleet.path(format!("repo/data/01/new{night}")), 5000);

        let is_reached = Arc::new(Mutex::new(false));
        let reached = is_reached.clone();
        relay.set(move |request, moment| {
            let mut reached = reached.lock().unwrap();
            *reached |= is_the_step(request) && moment == Moment::After;
            if *reached {
                Verdict::HangUp
            } else {
                Verdict::Pass
            }
        });
        let mut adopt = fleet.spawn(sync);
        adopt.until(|| *is_reached.lock().unwrap());
        drop(adopt);
        relay.mend();

        let is_restorable = format!(
            "$HOLDFAST get repo --version {before} old; diff -r night{night} old; rm -r old"
        );
        fleet.sh(&is_restorable);
        fleet.run("repair");
        fleet.ok(sync);
        fleet.sh(&format!("diff -r repo mirror; {is_restorable}"));
    }
}

#[test]
fn a_prune_moves_little_and_a_volume_is_coded_anew_once_a_quarter_is_dead() {
    let store = Store::folder().added_with("--export-writable");
    let fleet = &store.fleet;
    fleet.configure("");
    for pack in 0..400 {
        noise(&fleet.path(format!("repo/data/{pack:03}")), 500_000);
    }
    fleet.ok(SYNC);

    // Of 200 MB, 1.5% is pruned. The two rounds that prove the mirror read 5.6 MB at any size.
    fleet.sh("cd repo/data; rm 007 099 150 207 299 350");
    let pruned = fleet.json(SYNC);
    assert!(traffic(&pruned) < 200_000_000 / 20, "{pruned}");

    fleet.sh("rm repo/data/[02][1-5]?");
    assert!(fleet.json(SYNC)["new_bytes"].as_u64().unwrap() > 140_000_000);
    fleet.sh("diff -r repo mirror; rm repo/data/199");
    fleet.ok(SYNC);

    // The first volume is retired, and still has all that the first version needs.
    fleet.ok("get repo --version 1 old");
    assert_eq!(bytes_below(&fleet.path("old")), 200_000_000);
}

#[test]
fn what_was_pruned_is_kept_for_its_time_and_no_longer() {
    let store = synced();
    let fleet = &store.fleet;
    fleet.sh("rm repo/index/24");
    fleet.ok(SYNC).says("--version 1` has those until");
    fleet.sh("rm repo/snapshots/24");
    fleet.ok(&format!("{SYNC} --keep-pruned off"));
    fleet.ok("repair");
    fleet.ok("rm repo --keep 1");

    assert_eq!(fleet.versions("repo", ""), [3]);
    assert_eq!(fleet.versions("repo", "--removed"), [1, 3]);
    fleet.new_home("other", &store.place).exits(0);
    fleet.run_in("other", "repair");
    fleet.run_in("other", "get repo --version 1 old").exits(0);
    fleet.sh("test -f old/index/24");

    fleet.ok("rm repo --version 1");
    assert_eq!(fleet.versions("repo", "--removed"), [3]);
}

#[test]
fn nothing_is_removed_that_no_adoption_knew_nor_after_a_collapse_or_a_skip() {
    let store = synced();
    let fleet = &store.fleet;
    fleet.sh("echo mine > mirror/foreign; echo theirs > mirror/data/00/next; echo ours too > repo/data/00/next; echo new > repo/snapshots/next");
    fleet
        .run(SYNC)
        .exits(4)
        .says("something else as data/00/next");
    fleet.sh("grep -q theirs mirror/data/00/next; test ! -e mirror/snapshots/next; rm mirror/data/00/next");
    fleet.ok(SYNC);
    fleet.sh("cp -a mirror before; mv repo/data away; echo other > repo/config");

    fleet
        .run(SYNC)
        .exits(4)
        .says("nothing is removed")
        .says("config is not replaced");
    fleet.sh(
        "diff -r before mirror; mv away repo/data; cp before/config repo; rm 'repo/data/00/pack 0'",
    );
    unreadable(&fleet.path("repo/secret"));
    fleet.run(SYNC).exits(4).says("nothing is removed");
    fleet.sh("diff -r before mirror; rm -f repo/secret");

    fleet.ok(SYNC);
    fleet.sh("rm mirror/foreign; diff -r repo mirror");
}

#[test]
fn a_file_that_has_rotted_at_the_source_reaches_no_mirror() {
    let store = synced();
    let fleet = &store.fleet;
    let relayed = with_a_node("");
    let relay = Relay::before(&relayed, "a");
    let pack = relayed.path("repo/data/00/pack 0");
    let is_spoiled = Mutex::new(false);
    relay.set(move |request, _| {
        if matches!(request, Request::MakeFolder(_))
            && !std::mem::replace(&mut *is_spoiled.lock().unwrap(), true)
        {
            flip(&pack, 7);
        }
        Verdict::Pass
    });
    relayed
        .run("adopt repo --name repo --sync --at a:m")
        .exits(4)
        .says("pack 0 changed");
    relayed.sh("test -z \"$(find mirror -name 'pack 0' -o -name 12 -o -name '*.partial')\"");

    // Nor is a mirror filled again that looks like a bare mount point.
    fleet.sh("mv mirror gone; mkdir mirror");
    fleet.run(SYNC).exits(4).says("as if its disk were away");
    fleet.sh("rmdir mirror");
}

#[test]
fn bytes_that_were_set_aside_are_audited_mended_and_placed_again() {
    let store = synced();
    let fleet = &store.fleet;
    fleet.sh("cp -a repo first; rm repo/data/00/pack\\ [036]");
    fleet.ok(SYNC);

    fleet.sh("for part in disk/replicas/*/*/aside-*; do truncate -s 100 $part; done");
    fleet.run("audit").exits(3);
    fleet.ok("repair");
    fleet.sh("rm $(dirname $(ls disk/replicas/*/*/mirror))/parity");
    fleet.run("audit").exits(3);
    fleet.ok("repair");
    fleet.ok("audit");
    fleet.sh("diff -r repo mirror");
    fleet.restores("repo", "");
}

#[test]
fn a_volume_is_coded_anew_at_once_if_another_tool_has_pruned_it_or_a_pruned_file_is_back() {
    let store = synced();
    let fleet = &store.fleet;
    let coded = || fleet.json(SYNC)["new_bytes"].as_u64().unwrap();
    fleet.sh("rm 'repo/data/00/pack 0' 'mirror/data/00/pack 0'");
    assert!(coded() > 900_000);

    fleet.sh("mv 'repo/data/00/pack 3' .");
    assert!(coded() < 10_000);
    fleet.ok("rm repo --version 3 --force");
    fleet.sh("mv 'pack 3' repo/data/00");
    assert!(coded() > 900_000);
    fleet.sh("rm 'mirror/data/00/pack 3'");
    fleet.run("audit").exits(3);
}

#[test]
fn an_append_only_node_takes_new_files_and_keeps_the_old() {
    let fleet = with_a_node("--append-only");
    let sync = "adopt repo --name repo --sync --at a:m";
    fleet.ok(sync);
    fleet.sh("rm repo/index/12; echo new > repo/index/13");
    fleet.ok(sync);
    fleet.sh("test -f mirror/index/12 -a -f mirror/index/13; echo other > repo/config");
    fleet.run(sync).exits(4).says("append-only");
}

#[test]
fn many_nights_of_backups_and_prunes_keep_few_volumes() {
    let mut store = Store::folder();
    store.fleet.configure("lambda = 0.1");
    store = store.added_with("--export-writable");
    let fleet = &store.fleet;
    for night in 1..=16 {
        repository(fleet, "repo", 4 * night - 4..4 * night);
        fleet.sh(&format!("rm -f repo/index/{}", 4 * night - 4));
        fleet.ok(SYNC);
        assert!(list(&fleet.status()["replicas"]).len() <= 12);
    }

    fleet.ok("repair");
    fleet.sh("diff -r repo mirror; for night in 1 9 15; do $HOLDFAST get repo --version $night old$night; done");
    fleet.restores("repo", "");
}

#[test]
#[ignore = "needs restic"]
fn restic_reads_each_mirror_without_holdfast() {
    let fleet = with_a_node("");
    fleet.sh("rm -r repo; mkdir usb; $HOLDFAST node add s $PWD/usb/store --export-writable m=$PWD/usb/restic");
    let restic = |script: &str| {
        fleet.sh(&format!(
            "export RESTIC_PASSWORD=x RESTIC_REPOSITORY=repo RESTIC_CACHE_DIR=cache; {script}"
        ))
    };
    restic("restic init");

    for night in 0..3 {
        noise(&fleet.path("files/file"), MIB + night);
        restic(
            "restic backup files; restic forget --keep-last 2 --prune; echo held > repo/locks/mine",
        );
        fleet.ok("adopt repo --name repo --sync --at a:m s:m");
        restic("rm repo/locks/mine; for copy in mirror usb/restic; do diff -r repo $copy; done");
    }
    restic(
        "$HOLDFAST get repo --version 2 old; for copy in mirror usb/restic old; do restic -r $copy check --read-data; done",
    );
}

#[test]
fn a_file_whose_parity_is_gone_is_kept_in_the_home_before_it_is_removed() {
    let store = synced();
    let fleet = &store.fleet;
    fleet.sh("rm -r $(dirname $(ls disk/replicas/*/*/mirror)); mv repo/index/24 .");
    fleet.run(SYNC).says("is kept in");
    fleet.sh("diff -r repo mirror; cmp 24 home/displaced/*/*/index/24");
}

#[test]
fn a_mirror_in_another_folder_is_not_taken_for_proven() {
    let store = Store::folder().added_with("--export-writable");
    let fleet = &store.fleet;
    repository(fleet, "repo", 0..200);
    fleet.ok(&format!("{SYNC}/one"));
    fleet.sh("cp -a mirror/one mirror/two");
    flip(&fleet.path("mirror/two/data/01/pack 1"), 5);
    fleet
        .run(&format!("{SYNC}/two"))
        .exits(4)
        .says("differ in data/01/pack 1");
}

#[test]
fn a_new_catalog_keeps_what_the_old_one_had_replaced() {
    let mut store = synced();
    store.fleet.sh("cp -a repo first; echo other > repo/config; echo mine > repo/snapshots/x; echo theirs > mirror/snapshots/x");
    store.fleet.run(SYNC).exits(4).says("replaced 1");

    store.fleet.new_home("new", &store.place).exits(0);
    store.fleet.home = "new".into();
    let store = store.added_with("--export-writable");
    store.fleet.sh("rm mirror/snapshots/x");
    store.fleet.ok(SYNC);
    store
        .fleet
        .sh("$HOLDFAST get repo --version 1 old; diff -r first old");
}

#[test]
fn a_damaged_pack_replaces_no_good_one_and_a_path_of_another_kind_is_named() {
    let store = synced();
    let fleet = &store.fleet;
    fleet.sh("cp -a mirror before; truncate -s 100 'repo/data/00/pack 0'");
    fleet
        .run(SYNC)
        .exits(4)
        .says("pack 0 has changed at the source");
    fleet.sh("diff -r before mirror; cp 'mirror/data/00/pack 0' repo/data/00; echo file > repo/x; mkdir repo/y; echo link > repo/z");
    fleet.ok(SYNC);

    fleet.sh("rm -r repo/x repo/y repo/z; mkdir repo/x; echo file > repo/y; ln -s x repo/z");
    fleet.run(SYNC).exits(4).says("something else as x, y");
    fleet.sh("rm -r mirror/x mirror/y");
    fleet.ok(SYNC);
    fleet.sh("rm repo/z; diff -r repo mirror");
}

#[test]
fn no_mirror_is_begun_in_a_bare_mount_point() {
    let fleet = Fleet::new(0);
    repository(&fleet, "repo", 0..3);
    fleet.sh("mkdir mnt; $HOLDFAST node add s $PWD/disk --export-writable m=$PWD/mnt/restic");
    fleet.run(SYNC).exits(4).says("as if its disk were away");
    fleet.sh("rmdir mnt");
}

#[test]
fn the_wrong_folder_is_not_synced_over_the_mirror() {
    let store = synced();
    let fleet = &store.fleet;
    noise(&fleet.path("documents/letter"), 20 * MIB);
    let slip = SYNC.replacen("repo", "documents", 1);

    fleet
        .run(&slip)
        .exits(1)
        .says("has none of the files of")
        .says("/repo");
    fleet.sh("diff -r repo mirror; mv repo moved");
    fleet.ok(&SYNC.replacen("repo", "moved", 1));

    fleet.ok(&format!("{slip} --allow-shrink"));
    fleet.sh("cmp documents/letter mirror/letter");
}
