//! The owner's copy can rot, and a mirror can be the newer one.

use wire::{Reason, Request};

use crate::harness::*;

const ADOPT: &str = "adopt repo --name repo --at a:mirror/repo --exclude locks";

/// One volume of forty files, and a mirror that is not adopted yet.
fn mirrored() -> Fleet {
    let mut fleet = Fleet::new(0);
    (10..50).for_each(|number| noise(&fleet.path(format!("repo/data/{number}")), 100_000));
    fleet.sh("mkdir mirror; cp -a repo mirror/; cp -a repo good");
    fleet.add("a", "--export-writable mirror=mirror");
    fleet
}

fn adopted() -> Fleet {
    let fleet = mirrored();
    fleet.ok(ADOPT);
    fleet
}

#[track_caller]
fn assert_mirror_is_good(fleet: &Fleet) {
    assert_eq!(
        contents(&fleet.path("mirror/repo")),
        contents(&fleet.path("good"))
    );
}

#[test]
fn a_source_with_one_rotten_bit_is_named_and_never_reaches_the_mirror() {
    let fleet = mirrored();
    flip(&fleet.path("repo/data/30"), 50_000);
    fleet.run(ADOPT).exits(4).says("differ in data/30;");
    fleet.run("audit").exits(4);
    fleet.run("repair --put-back").exits(4);
    assert_mirror_is_good(&fleet);

    fleet.sh("cp mirror/repo/data/30 repo/data/30");
    fleet.ok(ADOPT);
    assert_eq!(fleet.versions("repo", "--removed"), [2]);
}

#[test]
fn what_a_repair_overwrites_is_kept_and_a_longer_file_is_left_alone() {
    let mut fleet = adopted();
    // That the mirror was proven in full is known to a new catalog too.
    fleet.recover();
    fleet.sh("echo newer > mirror/repo/data/11; echo more >> mirror/repo/data/12; cp -a mirror/repo newer");
    fleet.run("audit").exits(3);

    fleet.run("repair").exits(3).says("data/12 has grown");
    fleet.sh(
        "cmp mirror/repo/data/11 good/data/11; cmp mirror/repo/data/12 newer/data/12
        cmp home-again/displaced/*/*/data/11 newer/data/11",
    );
}

#[test]
fn the_absent_files_of_a_mirror_that_has_moved_on_are_put_back_only_when_told() {
    let fleet = adopted();
    fleet.sh(
        "mv repo away; rm mirror/repo/data/20; mkdir mirror/repo/locks; : > mirror/repo/locks/1",
    );
    fleet.run("audit").exits(3);
    fleet.ok("repair").says("put back data/20");

    fleet.sh("rm -r mirror/repo/data/21 mirror/repo/locks; echo index > mirror/repo/new");
    fleet.run("audit").exits(3);
    fleet
        .run("repair")
        .exits(3)
        .says("it has new, which the adoption does not know")
        .says("--put-back");
    assert!(!fleet.path("mirror/repo/data/21").exists());

    fleet.ok("repair --put-back");
    fleet.sh("rm mirror/repo/new");
    assert_mirror_is_good(&fleet);
}

#[test]
fn a_node_that_cannot_list_its_mirror_leaves_the_doubt() {
    let fleet = adopted();
    let relay = Relay::before(&fleet, "a");
    relay.set(first_release);
    fleet.sh("mv repo away; rm mirror/repo/data/20");
    fleet.run("audit").exits(3);
    fleet
        .run("repair")
        .exits(3)
        .says("too old to list its files");
    fleet.ok("repair --put-back");
    assert_mirror_is_good(&fleet);
}

#[test]
fn a_prune_that_a_later_adoption_knows_is_not_undone() {
    let fleet = adopted();
    fleet.sh("rm repo/data/20; mkfifo repo/pipe; echo index > repo/new");
    fleet.run(ADOPT).exits(4);
    fleet.sh("rm mirror/repo/data/20; mv repo away");
    fleet.run("audit");
    fleet.run("repair");
    assert!(!fleet.path("mirror/repo/data/20").exists());
}

#[test]
fn a_source_that_is_nearly_empty_retires_nothing_and_excuses_no_loss() {
    let fleet = adopted();
    fleet.sh("mv repo away; mkdir -p repo/locks");
    fleet.run(ADOPT).exits(4).says("collapsed");

    fleet.sh("rm mirror/repo/data/20");
    fleet
        .run("audit")
        .exits(3)
        .says("lost on the node: data/20");
    fleet.ok("repair");
    assert_mirror_is_good(&fleet);
}

#[test]
fn a_mirror_that_withheld_too_much_gets_new_parity_in_the_same_repair() {
    let fleet = adopted();
    let parity = || {
        fleet
            .replicas("a")
            .into_iter()
            .find(|one| one.join("mirror").exists())
    };
    let old = parity();
    fleet.sh("mv repo away; rm mirror/repo/data/2[0-2]");
    fleet.run("audit").exits(3);

    assert!(all_safe(
        &fleet
            .ok("repair --json")
            .says("put back")
            .says("new layout")
            .json()
    ));
    assert_mirror_is_good(&fleet);
    assert_ne!(parity(), old);

    fleet.sh("mv away repo");
    assert!(fleet.json(ADOPT)["new_bytes"].as_u64() < Some(10_000));
    assert_eq!(fleet.replicas("a").len(), 2);
}

#[test]
fn a_full_proof_that_is_cut_short_earns_no_certificate() {
    let fleet = mirrored();
    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| match request {
        Request::Challenge { challenge, .. } if challenge.basis.weight() > 32 => {
            Verdict::Deny(Reason::Busy)
        }
        _ => Verdict::Pass,
    });
    fleet.run(ADOPT).exits(4);
    relay.mend();
    fleet.ok("audit");
}

#[test]
fn a_mirror_is_mended_again_once_its_source_is_back_as_it_was() {
    let fleet = adopted();
    fleet.sh("echo x > repo/other; mv repo/data away");
    (10..12).for_each(|number| zero(&fleet.path(format!("mirror/repo/data/{number}"))));
    fleet.run("audit").exits(3);
    fleet.run("repair").exits(4).says("changed at the source");

    fleet.sh("rm repo/other; mv away repo/data");
    fleet.ok("repair").says("put back data/10, data/11");
    assert_mirror_is_good(&fleet);
}

#[test]
fn one_file_that_cannot_be_put_back_holds_up_no_other() {
    let fleet = adopted();
    fleet.sh("rm mirror/repo/data/10; mkdir mirror/repo/data/10; echo bad > mirror/repo/data/11");
    fleet.run("audit").exits(3);
    fleet
        .run("repair")
        .exits(3)
        .says("cannot put back data/10:")
        .says("move away");

    fleet.sh("cmp mirror/repo/data/11 good/data/11; echo bad > mirror/repo/data/11");
    fleet.run("repair").exits(3);
    assert_eq!(fleet.sh("cat home/displaced/*/*/data/*").out, "bad\n");
}

#[test]
fn no_mirror_is_rebuilt_on_the_bare_mount_point_above_it() {
    let fleet = mirrored();
    fleet.sh("mkdir mirror/usb; mv mirror/repo mirror/usb/");
    fleet.ok("adopt repo --name repo --at a:mirror/usb/repo");

    fleet.sh("mv mirror/usb/repo unmounted");
    fleet.run("audit").exits(4).says("as if its disk were away");
    fleet.run("repair").exits(4);
    assert_eq!(children(&fleet.path("mirror/usb")).len(), 0);
}
