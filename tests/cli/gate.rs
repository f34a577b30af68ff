//! What `rm`, `node rm` and `node drain` keep, and why.

use std::fs;
use std::io::Write;

use wire::{Reason, Request};

use crate::harness::*;

fn lose(replicas: Vec<std::path::PathBuf>) {
    replicas
        .iter()
        .for_each(|replica| fs::remove_file(replica.join("data")).unwrap());
}

#[test]
fn rm_keeps_the_last_version_that_restores_whatever_an_old_certificate_says() {
    let fleet = Fleet::new(1);
    (1..=2).for_each(|version| fleet.store("file", 1000 + version, "--on a"));
    let newest = fleet.added_to("a", || fleet.store("file", 1003, "--on a"));
    fleet.ok("audit");
    lose(newest);

    fleet
        .run("rm file --keep 1")
        .exits(4)
        .says("version 2 stays")
        .says("proven to restore");
    fleet
        .run("rm file --version 2")
        .exits(4)
        .says("version 2 stays");
    assert_eq!(fleet.versions("file", ""), [2, 3]);
    fleet.ok("get file out --version 2");

    fleet.ok("rm file --keep 1 --force");
    assert_eq!(
        (
            fleet.versions("file", "--removed"),
            fleet.replicas("a").len()
        ),
        (vec![3], 1)
    );
}

#[test]
fn a_version_that_collapsed_pushes_nothing_out_until_it_is_allowed() {
    let mut fleet = Fleet::new(1);
    (1..=2).for_each(|version| fleet.store("dump", 1000 + version, "--on a"));
    (1..=2).for_each(|_| drop(fleet.run("put - --name dump --on a").exits(4)));

    fleet.recover();
    fleet.run("rm dump --keep 1").exits(4).says("collapsed");
    assert_eq!(fleet.versions("dump", ""), [2, 3, 4]);

    fleet.ok("put - --name dump --on a --allow-shrink");
    fleet.ok("rm dump --keep 1");
    assert_eq!(fleet.versions("dump", ""), [5]);
}

#[test]
fn the_last_version_with_a_skipped_path_stays_and_no_other() {
    let mut fleet = Fleet::new(1);
    noise(&fleet.path("tree/other"), 10_000);
    fleet.sh("mkdir tree/data; echo rows > tree/data/db");
    unreadable(&fleet.path("tree/secret"));
    (1..=2).for_each(|_| drop(fleet.run("put tree --name tree --on a").exits(4)));
    // More than a version's own record names.
    fleet.sh("rm -r tree/data");
    unreadable(&fleet.path("tree/data"));
    (1..=25).for_each(|number| unreadable(&fleet.path(format!("tree/a{number}"))));
    (3..=4).for_each(|_| drop(fleet.run("put tree --name tree --on a").exits(4)));

    fleet.recover();
    fleet
        .run("rm tree --keep 1")
        .exits(4)
        .says("the last to have data");
    assert_eq!(fleet.versions("tree", ""), [2, 4]);
    assert_eq!(
        fleet.ok("get tree - --path data/db --version 2").out,
        "rows\n"
    );

    fleet.sh("rm tree/data; mkdir tree/data");
    fleet.run("put tree --name tree --on a").exits(4);
    fleet.ok("rm tree --keep 1");
    assert_eq!(fleet.versions("tree", ""), [5]);
}

#[test]
#[ignore = "needs root, to mount"]
fn a_mount_point_that_is_empty_counts_as_skipped() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/other"), 10_000);
    noise(&fleet.path("elsewhere/photo"), 100);
    fleet.sh("mkdir tree/disk tree/bound; unshare -m sh -ec 'mount -t tmpfs none tree/disk
        mount --bind elsewhere tree/bound; echo cat > tree/disk/photo; $HOLDFAST put tree --name tree --on a'");

    for _ in 0..2 {
        let put = fleet.run("put tree --name tree --on a").exits(4);
        put.says("tree/disk: it was a mount point")
            .says("tree/bound: it was a mount point");
        fleet
            .run("rm tree --keep 1")
            .exits(4)
            .says("version 1 stays");
    }
    assert_eq!(
        fleet.ok("get tree - --path disk/photo --version 1").out,
        "cat\n"
    );

    fleet.ok("put tree --name tree --on a --allow-shrink");
    fleet.ok("put tree --name tree --on a");
    fleet.ok("rm tree --keep 1");
}

#[test]
fn nothing_is_freed_while_a_node_cannot_be_asked_and_the_auditor_frees_it_later() {
    let fleet = Fleet::new(2);
    let relay = Relay::before(&fleet, "b");
    (1..=2).for_each(|version| fleet.store("file", 1000 + version, "--on a"));

    relay.cut();
    fleet
        .run("rm file --keep 1")
        .exits(4)
        .says("not freed yet")
        .says("node \"b\"");
    fleet.run("repair").says("not freed yet");
    assert_eq!(
        (
            fleet.versions("file", ""),
            fleet.versions("file", "--removed")
        ),
        (vec![2], vec![1, 2])
    );
    fleet.ok("get file out --version 1").says("was removed");
    // A node that is merely down leaves the view whole.
    assert_eq!(fleet.ok("ls").err, "");

    let mut auditor = fleet.auditor("--period 2s");
    relay.mend();
    auditor.until(|| fleet.replicas("a").len() == 1);
}

#[test]
fn a_removal_that_was_held_back_is_weighed_again_before_it_is_freed() {
    let fleet = Fleet::new(2);
    let relay = Relay::before(&fleet, "b");
    fleet.store("file", 1001, "--on a");
    let newest = fleet.added_to("a", || fleet.store("file", 1002, "--on a"));

    relay.cut();
    fleet.run("rm file --keep 1").exits(4);
    newest
        .iter()
        .for_each(|replica| fs::remove_dir_all(replica).unwrap());
    relay.mend();
    fleet.run("repair").exits(3).says("could not be proven");
    fleet.ok("get file out --version 1");
}

#[test]
fn a_retired_replica_that_returns_as_the_last_copy_is_used_and_not_swept() {
    let fleet = Fleet::new(2);
    let relay = Relay::before(&fleet, "a");
    fleet.store("file", 1000, "--on a");
    relay.set(|request, _| match request {
        Request::Delete { .. } => Verdict::Deny(Reason::Unavailable),
        _ => Verdict::Pass,
    });
    fleet.ok("node drain a");
    fleet.ok("node drain a --cancel");

    fs::remove_dir_all(fleet.replica("b")).unwrap();
    relay.mend();
    assert!(all_safe(&fleet.json("repair")));
    fleet.restores("file", "");
}

#[test]
fn node_rm_wants_fresh_evidence_of_the_other_copy() {
    let mut fleet = Fleet::new(2);
    fleet.store("file", 1000, "");
    fleet.ok("audit");
    fleet.start("b", "--fault lie=1");
    fleet.run("node rm a").exits(1).says("last good replica");
}

#[test]
fn a_drain_does_not_count_on_a_copy_that_has_failed_since_its_certificate() {
    let fleet = Fleet::new(2);
    fleet.store("file", 1000, "--on a");
    // Another home makes a second copy, and leaves no word of retiring the first.
    fleet.sh("cp -a a/replicas saved");
    fleet.new_home("laptop", &fleet.tickets()).exits(0);
    fleet.run_in("laptop", "node drain a").exits(0);
    fleet.sh("rm -r a/replicas a/records b/records; mv saved a/replicas");
    assert_eq!(holders(&fleet.json("audit")), "ab");

    lose(fleet.replicas("b"));
    fs::remove_file(fleet.replica("b").join("parity")).unwrap();
    fleet.ok("node drain a");
    fleet.restores("file", "");
}

#[test]
fn a_node_that_a_running_put_has_stored_on_is_neither_empty_nor_removed() {
    let fleet = Fleet::new(2);
    fleet.configure("pack_size = '64KiB'");
    noise(&fleet.path("dump"), 100_000);
    let mut put = fleet.spawn("put - --name dump --copies 1");
    put.child
        .stdin
        .as_ref()
        .unwrap()
        .write_all(&fs::read(fleet.path("dump")).unwrap())
        .unwrap();
    let holder = || {
        ["a", "b"]
            .into_iter()
            .find(|node| !fleet.replicas(node).is_empty())
    };
    put.until(|| holder().is_some());
    let node = holder().unwrap();

    fleet
        .run(&format!("node drain {node}"))
        .exits(4)
        .says("still storing");
    fleet
        .run(&format!("node rm {node}"))
        .exits(1)
        .says("is storing data");
    put.child.stdin.take();
    assert_eq!((put.finish(), fleet.replicas(node).len()), (Some(0), 1));

    fleet.ok(&format!("node drain {node}"));
    fleet.ok(&format!("node rm {node}"));
    fleet.restores("dump", "");
}

#[test]
fn a_put_whose_node_is_forced_out_does_not_report_success() {
    // Its quota makes b look the fuller, so the first volume goes to a.
    let mut fleet = Fleet::new(0);
    fleet.add("a", "--quota 2MB");
    fleet.add("b", "--quota 1900kB");
    let relay = Relay::before(&fleet, "b");
    fleet.configure("volume_size = '64KiB'");
    noise(&fleet.path("file"), 100_000);

    let is_commit = |request: &Request, _| *request == Request::Commit;
    let mut put = fleet.command("put file --name file --copies 1");
    let ran = relay.overtake(&mut put, is_commit, |_| drop(fleet.ok("node rm a --force")));
    ran.exits(1).says("nothing was stored");
}

#[test]
fn records_are_merged_so_that_a_node_holds_few() {
    let mut fleet = Fleet::in_memory(1);
    let first = fleet.added_to("a", || fleet.store("file", 1000, "--on a"));
    fleet.sh(&format!("cp -a {} saved", first[0].display()));
    for night in 1..=20 {
        fleet.store("file", 1000 + night, "--on a");
        fleet.ok("rm file --keep 1");
    }
    assert!(children(&fleet.path("a/records").join(&fleet.owner)).len() <= 16);

    // The merged record still knows of the very first removal.
    fs::rename(fleet.path("saved"), &first[0]).unwrap();
    fleet.recover();
    assert_eq!(fleet.versions("file", ""), [21]);
}
