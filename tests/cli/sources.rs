//! Sources that are not all there: dead producers, absent disks, and Holdfast's own files.

use serde_json::json;

use crate::harness::*;

#[test]
fn exec_stores_the_output_of_a_command_and_nothing_if_it_fails() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '64KiB'");
    noise(&fleet.path("dump"), 200_000);
    fleet.ok("put --name dump --on a --exec cat -- dump");
    fleet.restores("dump", "");
    let replicas = fleet.replicas("a");

    for script in [
        "cat dump; exit 3",
        "cat dump; kill -9 $$",
        "cat dump; exec >&-; exit 1",
    ] {
        let mut put = fleet.command("put --name dump --on a --exec sh -c");
        Ran::from(put.arg(script))
            .exits(1)
            .says("nothing was stored");
    }
    fleet
        .run("put --name dump --on a --exec no-such-program")
        .exits(1)
        .says("cannot run");
    fleet.run("put dump --name dump --exec true").exits(2);
    assert_eq!(fleet.replicas("a"), replicas);

    fleet.ok("put --name words --on a --exec echo $(id);x --json");
    assert_eq!(fleet.ok("get words -").out, "$(id);x --json\n");
}

#[test]
fn a_version_that_collapsed_is_marked_night_after_night_and_after_recover() {
    let mut fleet = Fleet::new(1);
    noise(&fleet.path("tree/photo"), 10_000);
    fleet.ok("put tree --name tree --on a");
    fleet.sh("mv tree away; mkdir tree");
    fleet
        .run("put tree --name tree --on a")
        .exits(4)
        .says("--allow-shrink");
    noise(&fleet.path("tree/stray"), 999);
    assert_eq!(
        fleet
            .run("put tree --name tree --on a --json")
            .exits(4)
            .json()["collapsed"],
        true
    );

    fleet.recover();
    let listed = fleet.json("ls");
    let marks = list(&listed["archives"][0]["versions"])
        .iter()
        .map(|one| &one["collapsed"]);
    assert_eq!(Vec::from_iter(marks), [false, true, true]);
    fleet.ok("get tree out").says("has collapsed");
    fleet
        .run("status")
        .says("the newest version of \"tree\" has collapsed");

    fleet.ok("put tree --name tree --on a --allow-shrink");
    fleet.ok("put tree --name tree --on a");
}

#[test]
fn a_disk_that_returns_is_not_uploaded_again() {
    let fleet = Fleet::new(1);
    fleet.store("file", 100_000, "--on a");
    fleet.run("put - --name file --on a").exits(4);
    assert_eq!(fleet.json("put file --name file --on a")["new_bytes"], 0);
}

#[test]
fn ls_and_get_name_the_skipped_paths_also_after_recover() {
    let mut fleet = Fleet::new(1);
    noise(&fleet.path("tree/sub/good"), 100);
    unreadable(&fleet.path("tree/db"));
    fleet.run("put tree --name tree --on a").exits(4);

    fleet.recover();
    fleet.ok("ls").says("lacks what had to be skipped: db");
    assert_eq!(
        fleet.json("ls")["archives"][0]["versions"][0]["skipped"],
        json!(["db"])
    );
    assert_eq!(fleet.json("ls tree --files")["skipped"][0]["path"], "db");
    assert_eq!(
        fleet.ok("get tree out --json").says("lacks db").json()["skipped"],
        json!(["db"])
    );
    fleet
        .run("get tree db --path db")
        .exits(1)
        .says("this version skipped it");
    assert_eq!(fleet.ok("get tree sub --path sub").err, "");
}

#[test]
fn the_walk_never_opens_the_home_the_spool_or_the_catalog() {
    let mut fleet = Fleet::new(1);
    fleet.sh("mkdir -p user/spool; echo mine > user/file; mv home user/");
    fleet.home = "user/home".into();
    fleet.configure("spool = 'user/spool'");
    fleet.sh("ln user/home/catalog.db user/other-name");

    fleet
        .ok("put user --name user --on a")
        .says("user/home is Holdfast's own home");
    assert_eq!(
        fleet.json("ls user --files")["files"],
        json!([{ "path": "file", "bytes": 5 }])
    );
    for own in [
        "user/home",
        "user/home/catalog.db",
        "user/other-name",
        "user/spool",
    ] {
        fleet
            .run(&format!("put {own} --name own --on a"))
            .exits(1)
            .says("never stored");
    }

    fleet.sh("echo mine > user/spool/file");
    fleet
        .run("put user --name user --on a")
        .exits(4)
        .says("has other files in it");
}
