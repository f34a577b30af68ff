//! Mirrors that were on the nodes before Holdfast was.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::*;

const ADOPT: &str = "adopt repo --name repo --at a:mirror/repo --exclude locks --exclude *.tmp";
const SYNC: &str = "rm -rf mirror/repo; cp -a repo mirror/";

/// Two volumes of twenty files each, and one large file that has a volume to itself.
fn adopted(export: &str) -> Fleet {
    let mut fleet = Fleet::new(0);
    fleet.configure("pack_size = \"10MB\"");
    (10..50).for_each(|number| noise(&fleet.path(format!("repo/data/{number}")), 490_000 + number));
    noise(&fleet.path("repo/large"), 11 * MIB);
    fleet.sh(&format!(
        "mkdir mirror; echo 1 > repo/config; chmod 400 repo/data/*; {SYNC}"
    ));
    fleet.add("a", &format!("--{export} mirror=mirror"));
    fleet.ok(ADOPT);
    fleet.ok("status");
    fleet
}

fn ids(fleet: &Fleet) -> BTreeSet<String> {
    list(&fleet.status()["replicas"])
        .iter()
        .map(|replica| replica["id"].to_string())
        .collect()
}

fn notes(status: &Value) -> String {
    list(&status["replicas"])
        .iter()
        .filter_map(|replica| replica["note"].as_str())
        .collect()
}

#[test]
fn only_parity_and_tags_go_up_and_a_read_only_mirror_is_never_changed() {
    let mut fleet = adopted("export");
    assert!(bytes_below(&fleet.path("a/replicas")) < bytes_below(&fleet.path("repo")) * 16 / 100);
    assert_eq!(fleet.status()["archives"][0]["kind"], "adopted");
    fleet.sh("rm mirror/repo/config");
    fleet.run("audit").exits(3).says("lost on the node: config");
    fleet.sh("rm -f mirror/repo/data/20");
    flip(&fleet.path("mirror/repo/large"), 5 * MIB);
    let before = contents(&fleet.path("mirror"));
    let report = fleet.restores("repo", "");
    assert_eq!(
        Vec::from_iter(
            list(&report["damaged_files"])
                .iter()
                .map(|file| file["path"].clone())
        ),
        ["config", "data/20", "large"]
    );
    fleet
        .run("repair")
        .exits(3)
        .says("cannot put back config, data/20")
        .says("--export-writable");
    assert_eq!(contents(&fleet.path("mirror")), before);
    fleet.sh(SYNC);
    fleet.ok("repair");
    fleet.recover();
    fleet.ok("audit");
    fleet.restores("repo", "");
}

#[test]
#[ignore = "takes half a minute or more"]
fn a_writable_mirror_is_mended_from_parity_or_from_the_source() {
    let fleet = adopted("export-writable");
    let original = contents(&fleet.path("repo"));
    fleet.sh("mv repo away; rm -f mirror/repo/data/33; echo more >> mirror/repo/config");
    fleet.run("audit").exits(3);
    fleet
        .run("repair")
        .exits(3)
        .says("put back data/33")
        .says("config has grown on the mirror");
    fleet.sh("grep more mirror/repo/config; echo 2 > mirror/repo/config");
    fleet
        .ok("repair")
        .says("put back config")
        .says("is kept in");
    assert_eq!(fleet.sh("cat home/displaced/*/*/config").out, "2\n");
    assert_eq!(contents(&fleet.path("mirror/repo")), original);

    fleet.sh("mv away repo; rm -rf mirror/repo/data");
    fleet.run("audit").exits(3);
    fleet
        .run("get repo out")
        .exits(3)
        .says("not restored: out/data/10");
    assert!(fleet.path("out/config").exists() && !fleet.path("out/data/10").exists());
    fleet.ok("repair");
    assert_eq!(contents(&fleet.path("mirror/repo")), original);

    fleet.sh("for part in a/replicas/*/*/mirror; do rm ${part%mirror}parity; done");
    fleet.run("audit").exits(3);
    fleet.ok("repair").says("placed a new replica on \"a\"");
    fleet.ok("audit");
}

#[test]
fn growing_and_pruning_recode_only_what_they_touch_and_raise_no_alarm() {
    let fleet = adopted("export-writable");
    let before = ids(&fleet);
    noise(&fleet.path("repo/data/new"), 100_000);
    fleet.sh(
        "rm -f repo/data/45; mkdir repo/locks; echo 1 > repo/locks/1; echo 2 > repo/data/x.tmp",
    );
    fleet.ok("audit");
    fleet.sh("rm -f mirror/repo/data/45");
    assert!(
        notes(&fleet.run("audit --json").exits(4).json())
            .contains("changed at the source: data/45")
    );
    fleet.run("repair");
    assert!(!fleet.path("mirror/repo/data/45").exists());

    fleet
        .run(ADOPT)
        .exits(4)
        .says("has not caught up: it lacks data/new");
    assert!(
        ids(&fleet).is_superset(&before),
        "parity went before its replacement was certified"
    );
    assert_eq!(
        fleet.run("audit --json").exits(4).json()["nodes"][0]["failures"],
        0
    );
    fleet.sh("cp -a repo/data/new mirror/repo/data; rm -r repo/locks repo/data/x.tmp");
    fleet.ok("audit");
    fleet.ok("repair");
    assert_eq!(
        (
            ids(&fleet).intersection(&before).count(),
            fleet.replicas("a").len()
        ),
        (2, 4)
    );
    fleet.restores("repo", "");

    // A file that was rewritten at the same length is not set back, though it fails.
    fleet.sh(&format!(
        "chmod u+w repo/data/11; head -c 490011 repo/large > repo/data/11; {SYNC}"
    ));
    fleet.run("audit").exits(3);
    fleet.run("repair").says("data/11 changed at the source");
    assert_eq!(
        contents(&fleet.path("mirror/repo")),
        contents(&fleet.path("repo"))
    );
    fleet.ok(ADOPT);
    fleet.ok("audit");
}

#[test]
fn nothing_outside_an_export_is_read_or_written() {
    let mut fleet = adopted("export-writable");
    fleet.sh("mv mirror/repo/data outside; ln -s ../../outside mirror/repo/data; rm -f outside/10");
    let before = contents(&fleet.path("outside"));
    fleet.run("audit").exits(3).says("lost on the node");
    fleet.run("repair").exits(3);
    assert_eq!(contents(&fleet.path("outside")), before);
    fleet
        .run("adopt repo --name other --at a:mirror/../repo")
        .exits(2);
    fleet
        .run("adopt repo --name other --at a:etc")
        .exits(1)
        .says("--export etc=DIR");
    fleet
        .run("grant repo grant")
        .exits(1)
        .says("would reveal its files");
    fleet
        .run("put repo --name repo")
        .exits(1)
        .says("made by `holdfast adopt`");
    fleet
        .run(&format!(
            "serve --dir other --init --listen 127.0.0.1:0 --allow {} --export all=.",
            fleet.owner
        ))
        .exits(1)
        .says("overlaps");

    // The mount point of an absent disk is no loss.
    fleet.sh(&format!(
        "{SYNC}; $HOLDFAST repair; mv mirror/repo unmounted"
    ));
    assert_eq!(
        fleet.run("audit --json").exits(4).json()["nodes"][0]["state"],
        "unreachable"
    );
    fleet.run("repair").exits(4);
    fleet.run("status").says("put any file in it");
    fleet.start("a", "");
    fleet.run("audit").exits(4);
}

#[test]
#[ignore = "needs restic"]
fn the_restic_recipe_works_as_written() {
    crate::manual::follow(include_str!("../../docs/mirrors.md"))
        .says("lost on the node: data/")
        .says("put back data/")
        .says("no errors were found");
}

#[test]
fn a_mirror_that_is_not_there_is_no_success() {
    let mut fleet = Fleet::new(0);
    fleet.sh("mkdir repo mirror; echo bytes > repo/file; cp -a repo mirror/");
    fleet.add("a", "--export mirror=mirror");
    fleet
        .run("adopt repo --name repo --at a:mirror/typo")
        .exits(4)
        .says("has not caught up");
    fleet.run("repair").exits(4).says("cannot be proven");
    fleet.ok("adopt repo --name repo --at a:mirror/repo");
    assert!(all_safe(&fleet.json("repair")));
    fleet.sh("echo other > mirror/repo/file");
    fleet
        .run("adopt repo --name repo --at a:mirror/repo")
        .exits(3);
}
