//! Disks that are away, hung, full or failing.

use crate::harness::*;

#[track_caller]
fn assert_unavailable(fleet: &Fleet) {
    let status = fleet.run("audit --json").exits(4).json();
    assert_eq!(
        (
            &status["replicas"][0]["state"],
            &status["replicas"][0]["failures"]
        ),
        (&"unreachable".into(), &0.into())
    );
    fleet.run("get file out").exits(4).says("unavailable");
}

#[test]
fn a_disk_that_is_away_is_unavailable_and_not_lost() {
    let fleet = Fleet::new(2);
    fleet.store("file", MIB, "--on a");
    fleet.ok("audit");
    fleet.sh("mv a disk; mkdir a");
    assert_unavailable(&fleet);
    fleet
        .run("put file --name other --on a")
        .exits(1)
        .says("not mounted");
    fleet.sh("rmdir a; cp -r b a");
    assert_unavailable(&fleet);
    // Mounted again, with every file under a new inode.
    fleet.sh("rm -r a; cp -r disk a");
    fleet.ok("audit");
}

#[test]
fn a_hung_disk_is_unavailable_and_not_lost() {
    let mut fleet = Fleet::new(0);
    fleet.add("a", "--disk-timeout 1s");
    fleet.store("file", MIB, "--on a");
    let data = fleet.replica("a").join("data").display().to_string();
    // Opening a pipe that has no writer hangs as a dead disk does.
    fleet.sh(&format!("mv {data} saved; mkfifo {data}"));
    assert_unavailable(&fleet);
    fleet.sh(&format!("mv {data} pipe; mv saved {data}; exec 3<>pipe"));
    fleet.ok("audit");
}

#[test]
fn lost_parts_and_a_rollback_are_found_and_mended() {
    let fleet = Fleet::new(2);
    fleet.sh("cp -a a old");
    fleet.store("file", MIB, "");
    for harm in [
        "truncate -s 300001 a/replicas/*/*/data",
        "rm a/replicas/*/*/parity",
        "truncate -s 100 a/replicas/*/*/tags",
        "cd a/replicas/*/*; rm data; mkdir data",
        // Reading this fails with EIO.
        "cd a/replicas/*/*; ln -sf /proc/self/mem data",
        "rm -r a; cp -a old a",
    ] {
        fleet.sh(harm);
        fleet.run("audit").exits(3);
        assert!(all_safe(&fleet.json("repair")), "{harm}");
        assert_eq!(fleet.restores("file", "--from a")["method"], "download");
    }
}

#[test]
#[ignore = "needs root, to mount"]
fn a_full_node_refuses_uploads_and_goes_on_serving() {
    let mut fleet = Fleet::new(0);
    let disk = Disk::mount(&fleet, "a");
    fleet.add("a", "");
    fleet.store("file", 2 * MIB, "--on a");
    noise(&fleet.path("more"), 3 * MIB);
    let mut put = fleet.spawn("put more --name more --on a --bandwidth 1MB/s");
    put.until(|| !children(&fleet.path("a/incoming")).is_empty());
    disk.fill();
    put.wait_for("is full");
    assert_eq!(put.finish(), Some(1));
    disk.fill();
    fleet.start("a", "");
    fleet
        .run("put more --name more --on a")
        .exits(1)
        .says("is full");
    fleet.ok("audit");
    fleet.restores("file", "");
    fleet.ok("rm file");
}

#[test]
#[ignore = "needs root, to mount"]
fn a_full_spool_or_catalog_is_named_and_restores_go_on() {
    let mut fleet = Fleet::without_home();
    let (home, spool) = (Disk::mount(&fleet, "home"), Disk::mount(&fleet, "spool"));
    fleet.owner = fleet.json("init")["owner"].as_str().unwrap().into();
    fleet.add("a", "");
    fleet.store("file", 2 * MIB, "--on a");
    spool.fill();
    fleet.configure("spool = 'spool'");
    fleet
        .run("put file --name other --on a")
        .exits(1)
        .says("the spool in spool")
        .says("No space left");
    fleet.ok("audit");
    fleet.configure("");
    home.fill();
    fleet
        .run("audit")
        .exits(1)
        .says("the disk under the catalog");
    fleet
        .run("put file --name other --on a")
        .exits(1)
        .says("space");
    rot(&fleet.replica("a"), 0.01);
    fleet.restores("file", "");
    fleet.sh("rm home/filler");
    assert_eq!(list(&fleet.json("ls")["archives"]).len(), 1);
}

#[test]
#[ignore = "needs root, to become another user"]
fn without_root_unreadable_files_are_skipped_and_closed_folders_restore() {
    let fleet = Fleet::new(1);
    fleet.sh(
        "mkdir -p tree/shut tree/fixed; echo a > tree/fixed/good; echo b > tree/secret; cp \
              $HOLDFAST holdfast
        chown -R 65534 . ; chmod 0 tree/secret tree/shut; chmod 555 tree/fixed tree",
    );
    let as_nobody = |arguments: &str| {
        Ran::from(
            fleet
                .program("setpriv")
                .args(["--reuid=65534", "./holdfast"])
                .args(arguments.split(' ')),
        )
    };
    as_nobody("put tree --name tree --on a")
        .exits(4)
        .says("tree/secret: Permission denied")
        .says("tree/shut");
    as_nobody("get tree out").exits(0);
    as_nobody("get tree out --overwrite").exits(0);
    assert_eq!(
        fleet.sh("cat out/fixed/good; stat -c %a out out/fixed").out,
        "a\n555\n555\n"
    );
}

#[test]
#[ignore = "needs root, to mount"]
fn a_damaged_volume_that_is_larger_than_the_spool_is_restored_and_status_warns_of_the_repair() {
    let fleet = Fleet::new(1);
    (0..20).for_each(|number| noise(&fleet.path(format!("tree/{number}")), MIB + number));
    let added = fleet.added_to("a", || drop(fleet.ok("put tree --name tree --on a")));
    let data = added.iter().max_by_key(|replica| blocks(replica)).unwrap();
    damage(data, [5, 2000, 2001, 5000, 5200]);

    let _spool = Disk::mount(&fleet, "spool");
    fleet.configure("spool = 'spool'");
    assert_eq!(fleet.restores("tree", "")["method"], "decode");
    fleet
        .run("status")
        .exits(3)
        .says("a repair of the largest volume would need 26");
}
