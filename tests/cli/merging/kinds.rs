//! Merging under every scheme, way of keeping and kind of node.

use super::{Nights, archive};
use crate::harness::*;

#[test]
#[ignore = "takes half a minute or more"]
fn files_and_streams_merge_under_other_schemes_and_as_shares() {
    let layouts = [
        "--scheme fountain",
        "--scheme sentinel",
        "--scheme sw-unconditional",
        "--scheme bjo",
        "--spread 2/3",
    ];
    for (number, layout) in layouts.into_iter().enumerate() {
        let mut fleet = Fleet::in_memory(3);
        fleet.configure("lambda = 0.01\nanswers = 100");
        for night in 1..=11 {
            noise(&fleet.path(night.to_string()), 10_000 + night);
            let source = if number % 2 == 0 {
                format!("{night}")
            } else {
                format!("- < {night}")
            };
            fleet.sh(&format!("$HOLDFAST put {source} --name dump {layout}"));
        }

        fleet.ok("repair").says("merged 11 volumes");
        fleet.ok("audit");
        fleet.recover();
        fleet.sh(
            "for night in 1 7 11; do $HOLDFAST get dump - --version $night | cmp - $night; done",
        );
    }
}

#[test]
fn volumes_that_a_grant_may_name_merge_only_on_request() {
    let fleet = Fleet::new(1);
    fleet.configure("lambda = 0.1");
    let nights = Nights::six(&fleet, "--on a --scheme sw-public");

    fleet
        .ok("repair")
        .says("a grant may name its sw-public volumes");
    assert_eq!(fleet.replicas("a").len(), 12);

    fleet.ok("repair --merge-public").says("merged 12 volumes");
    fleet.sh("$HOLDFAST grant tree grant; $HOLDFAST --home guest audit --grant grant");
    nights.assert_whole(&fleet, 1..=6);
}

#[test]
fn on_an_append_only_node_small_volumes_merge_and_nothing_is_rewritten_for_room() {
    let mut fleet = Fleet::new(0);
    fleet.add("a", "--append-only");
    let mut nights = Nights::six(&fleet, "--on a");

    fleet.ok("repair").says("merged 12 volumes");
    assert_eq!(archive(&fleet)["volumes"], 1);
    fleet.recover();
    fleet.ok("repair");
    assert_eq!(
        (fleet.replicas("a").len(), &archive(&fleet)["volumes"]),
        (13, &1.into())
    );
    nights.assert_whole(&fleet, 1..=6);

    nights.pass(&fleet, 2 * MIB, "");
    nights.pass(&fleet, 1000, "--allow-shrink");
    fleet.run("rm tree --keep 1");
    fleet
        .ok("repair")
        .says("node \"a\" is append-only, so only small volumes merge there");
    nights.assert_whole(&fleet, [8]);
}

#[test]
fn merge_size_caps_a_merge_or_turns_it_off() {
    let fleet = Fleet::new(1);
    Nights::six(&fleet, "--on a");

    for (size, reason) in [
        ("off", "`merge_size` is off"),
        ("10KB", "larger than `merge_size`"),
    ] {
        fleet.configure(&format!("merge_size = '{size}'"));
        fleet.ok("repair").says(reason);
        assert_eq!(fleet.replicas("a").len(), 12);
    }
}

#[test]
fn adopted_volumes_merge_until_parity_alone_rebuilds_a_file() {
    let mut fleet = Fleet::new(0);
    fleet.sh("mkdir mirror");
    fleet.add("a", "--export-writable mirror=mirror");
    let night = |fleet: &Fleet, numbers: std::ops::Range<u64>| {
        numbers
            .for_each(|number| noise(&fleet.path(format!("repo/data/{number}")), 300_000 + number));
        fleet.sh("rm -rf mirror/repo; cp -a repo mirror/");
        fleet.json("adopt repo --name repo --at a:mirror/repo")
    };
    night(&fleet, 0..14);
    night(&fleet, 14..17);
    night(&fleet, 17..20);

    let repair = fleet.json("repair");
    assert_eq!(fleet.replicas("a").len(), 2);
    assert!(
        repair["traffic"]["sent"].as_u64().unwrap() < 1_500_000,
        "only parity goes up"
    );
    assert!(night(&fleet, 20..21)["new_bytes"].as_u64().unwrap() < 310_000);
    fleet.ok("repair").says("merged 2 volumes");

    fleet.sh("mv repo away; rm mirror/repo/data/20");
    fleet.recover();
    fleet.run("audit").exits(3);
    fleet.ok("repair");
    assert_eq!(
        contents(&fleet.path("mirror/repo")),
        contents(&fleet.path("away"))
    );

    // A prune has the whole volume coded anew, and raises no alarm.
    fleet.sh("mv away repo; rm repo/data/3");
    night(&fleet, 21..22);
    fleet.ok("audit");
    fleet.restores("repo", "");
}

#[test]
fn a_file_keeps_its_attributes_whichever_manifest_is_found_first() {
    let mut fleet = Fleet::new(0);
    fleet.add("a", "--append-only");
    for night in 1..=11 {
        noise(&fleet.path("file"), 1000 + night);
        rustix::fs::setxattr(
            fleet.path("file"),
            "user.night",
            b"x",
            rustix::fs::XattrFlags::empty(),
        )
        .unwrap();
        fleet.ok("put file --name file --on a");
    }
    fleet.ok("repair").says("merged 11 volumes");

    fleet.recover();
    for night in 1..=11 {
        fleet.ok(&format!("get file {night} --version {night}"));
        assert_eq!(
            rustix::fs::getxattr(fleet.path(night.to_string()), "user.night", &mut [0; 9]),
            Ok(1)
        );
    }
}
