//! `adopt --from`, and what the parity of a lone mirror can do.

use super::kinds::Store;
use super::repository;
use crate::harness::*;

const ADOPT: &str = "adopt --from s --name repo --at s:m";

fn adopted() -> Store {
    let store = Store::folder().added_with("--export-writable");
    repository(&store.fleet, "repo", 0..24);
    store
        .fleet
        .sh("cp -a repo mirror; mkdir mirror/locks repo/locks; echo held > mirror/locks/mine");
    store.fleet.ok(ADOPT);
    store.fleet.sh("rm mirror/locks/mine");
    store
}

#[test]
fn a_mirror_that_has_moved_on_gets_a_file_back_only_when_asked_and_a_prune_is_taken_on_the_users_word()
 {
    let store = adopted();
    let fleet = &store.fleet;
    fleet.sh(
        "rm 'mirror/data/00/pack 0'; echo new > mirror/index/25; cp mirror/index/25 repo/index",
    );
    fleet.run(ADOPT).exits(3).says("--pruned");
    fleet.run("repair").says("--put-back");
    fleet.sh("test ! -e 'mirror/data/00/pack 0'");
    fleet.ok("repair --put-back");
    assert!(fleet.json(ADOPT)["new_bytes"].as_u64().unwrap() < 10_000);

    fleet.sh("diff -r repo mirror; rm 'mirror/data/00/pack 3' 'repo/data/00/pack 3'");
    fleet.ok(&format!("{ADOPT} --pruned"));
    fleet.ok("repair");
    fleet.sh("diff -r repo mirror");
    fleet.restores("repo", "");
}

#[test]
fn other_bytes_in_a_known_file_are_damage_even_in_a_prune() {
    for keeps_its_time in [false, true] {
        let store = adopted();
        let fleet = &store.fleet;
        flip(&fleet.path("mirror/data/01/pack 1"), 100);
        if keeps_its_time {
            fleet
                .sh("touch -r 'repo/data/01/pack 1' 'mirror/data/01/pack 1'; mv mirror/index/24 .");
        }

        fleet
            .run(&format!("{ADOPT} --pruned"))
            .exits(3)
            .says("data/01/pack 1");
        assert_eq!(fleet.versions("repo", ""), [1]);
        fleet.ok("repair");
        fleet.sh("diff -r repo mirror");
    }
}

#[test]
fn one_mirror_is_synced_from_another_and_a_new_home_finds_both_read_only() {
    let store = adopted();
    let fleet = &store.fleet;
    fleet.sh(
        "mkdir second; $HOLDFAST node add t $PWD/second/holdfast --export-writable m=$PWD/second",
    );
    fleet.ok(&format!("{ADOPT} t:m --sync"));
    fleet.sh("diff -r -x holdfast mirror second");

    fleet
        .new_home(
            "new",
            &format!(
                "{} {}",
                store.place,
                fleet.path("second/holdfast").display()
            ),
        )
        .exits(0);
    fleet.sh("rm 'second/data/00/pack 0'");
    fleet.run_in("new", "audit").exits(3).says("pack 0");
    fleet.run_in("new", "repair").says("--export-writable");
    fleet.run_in("new", "get repo old").exits(0);
    fleet.sh("diff -r repo old");
}

#[test]
fn the_largest_file_that_is_promised_is_rebuilt_and_a_larger_one_is_warned_of() {
    let store = Store::folder().added_with("--export");
    let fleet = &store.fleet;
    let promised = 31 * 3 * BLOCK;
    noise(&fleet.path("repo/a"), 1001);
    noise(&fleet.path("repo/b"), promised);
    noise(&fleet.path("repo/c"), 2 * MIB);
    fleet.sh("cp -a repo mirror");

    fleet
        .ok(ADOPT)
        .says("a lost file of up to 372.0 KiB")
        .says("no second mirror");
    fleet
        .ok("status")
        .says("a lost file of up to 372.0 KiB")
        .says("no second mirror");
    assert_eq!(
        fleet.status()["archives"][0]["parity"]["rebuilds_bytes"],
        promised
    );
    fleet.sh("rm mirror/b");
    fleet.restores("repo", "");
}

#[test]
fn a_file_may_grow_unless_its_name_follows_from_its_bytes() {
    let store = adopted();
    let fleet = &store.fleet;
    fleet.sh("echo more | tee -a repo/config >> mirror/config");
    fleet.ok(ADOPT);
    fleet.restores("repo", "");

    fleet.sh("echo more >> mirror/index/24");
    fleet.run(ADOPT).exits(3).says("index/24");
}
