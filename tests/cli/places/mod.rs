//! One suite for all the stores that have no node.

mod kinds;

use kinds::Store;
use rustix::process::Signal;

use crate::harness::*;

fn everything_comes_back_from_the_key_and_the_place_and_goes_with_rm(store: Store) {
    let mut store = store.added();
    noise(&store.fleet.path("tree/sub/file"), 5000);
    store.fleet.ok("put tree --name tree --on s");
    store.fleet.store("empty", 0, "--on s");
    store.fleet.store("large", 9 * MIB + 1, "--on s");
    let audit = store.fleet.json("audit large");
    assert!((800_000..1_200_000).contains(&traffic(&audit)), "{audit}");

    store.fleet.sh("mkdir new; cp home/key new");
    store.fleet.home = "new".into();
    store.run_with_the_place("recover").exits(0);
    let node = store.fleet.json("node ls")["nodes"][0].clone();
    assert_eq!(
        (&node["name"], &node["ticket"]),
        (&"s".into(), &store.place.as_str().into())
    );

    for name in ["tree", "empty", "large"] {
        assert_eq!(store.fleet.restores(name, "")["method"], "download");
        store.fleet.ok(&format!("rm {name}"));
    }
    assert_eq!(
        store.sh("find disk -type f -not -path 'disk/records/*'"),
        "disk/store\n"
    );
    store
        .fleet
        .sh("if grep -r s3cret home new disk; then exit 1; fi");
}

fn damage_is_patched_and_a_missing_part_is_replaced(store: Store) {
    let store = store.added();
    let fleet = &store.fleet;
    fleet.store("file", MIB, "--on s");

    store.sh("truncate -s -5000 disk/replicas/*/*/data");
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    fleet.ok("repair").says("patched 2 blocks");
    assert_eq!(fleet.restores("file", "")["method"], "download");

    store.sh("rm disk/replicas/*/*/patch-0-* disk/replicas/*/*/parity");
    fleet.run("audit").exits(3).says("missing");
}

fn an_empty_mount_point_is_unreachable_and_never_written_to(store: Store) {
    let store = store.added();
    let fleet = &store.fleet;
    fleet.store("file", 5000, "--on s");
    store.sh("mv disk gone; mkdir disk");

    let status = fleet.run("audit --json").exits(4).json();
    let replica = &status["replicas"][0];
    assert_eq!(
        (&replica["state"], &replica["failures"]),
        (&"unreachable".into(), &0.into())
    );
    fleet.run("put file --name other --on s").exits(1);
    fleet.run("repair").exits(4);
    for words in ["node add s", "node add again", "recover"] {
        store
            .run_with_the_place(words)
            .exits(1)
            .says("holds no store");
    }

    store.sh("rmdir disk; mv gone disk");
    fleet.ok("audit");
    store
        .run_with_the_place("node add again")
        .exits(1)
        .says("added already, as \"s\"");
}

fn a_place_with_other_files_in_it_is_left_alone(store: Store) {
    store.sh("echo mine > disk/photo");

    store
        .run_with_the_place("node add s")
        .exits(1)
        .says("is not empty: it has \"photo\"");
    assert_eq!(store.sh("ls -A disk"), "photo\n");
}

fn it_mixes_with_nodes_and_is_repaired_and_drained_by_the_auditor(store: Store) {
    let mut store = store.added();
    store.fleet.add("a", "");
    store.fleet.store("file", 300_000, "");
    store.sh("rm disk/replicas/*/*/data");

    let fleet = &store.fleet;
    fleet.run("audit").exits(3);
    let mut auditor = fleet.auditor("");
    fleet.until(&mut auditor, |status| {
        status["incidents"][0]["outcome"] == "resolved" && all_safe(status)
    });
    drop(auditor);
    fleet.restores("file", "--from s");

    store.fleet.add("b", "");
    store.fleet.ok("node drain s");
    assert_eq!(holders(&store.fleet.status()), "ab");
    assert_eq!(store.sh("find disk -name data"), "");
}

fn other_commands_leave_an_upload_alone_and_a_killed_one_is_cleared_away(store: Store) {
    let store = store.added();
    let fleet = &store.fleet;
    noise(&fleet.path("slow"), 12 * MIB);
    fleet.store("small", 1000, "--on s");

    for is_killed in [false, true] {
        let mut put = fleet.spawn(&format!(
            "put slow --name {is_killed} --on s --bandwidth 4MB/s"
        ));
        put.until(|| has_begun(fleet));
        put.signal(Signal::STOP);
        fleet.ok("put small --name meanwhile --on s");
        fleet.ok("rm meanwhile");
        fleet.ok("repair");

        put.signal(if is_killed {
            Signal::KILL
        } else {
            Signal::CONT
        });
        assert_eq!(put.finish(), (!is_killed).then_some(0), "{:?}", put.said);
    }

    fleet.ok("put slow --name true --on s");
    fleet.sh(
        "for name in true false; do $HOLDFAST get $name - | cmp - slow; $HOLDFAST rm $name; done",
    );
    fleet.ok("rm small");
    assert_eq!(
        store.sh("find disk -type f -not -path 'disk/records/*'"),
        "disk/store\n"
    );
}

/// Whether an upload has been accepted, as the catalog or the store shows it.
fn has_begun(fleet: &Fleet) -> bool {
    let catalog = rusqlite::Connection::open(fleet.path("home/catalog.db")).unwrap();
    let count = catalog.query_row("SELECT count(*) FROM partials", [], |row| row.get(0));
    count.is_ok_and(|count: i64| count > 0)
}

macro_rules! suite {
    ($($test:ident)*) => {
        mod folder {
            $(#[test]
            fn $test() {
                super::$test(super::Store::folder());
            })*
        }

        suite!(sftp, "needs OpenSSH's server, and root"; $($test)*);
        suite!(rclone, "needs rclone"; $($test)*);
        suite!(bucket, "needs an S3 server, and rclone"; $($test)*);
        suite!(rclone_bucket, "needs an S3 server, and rclone"; $($test)*);
    };
    ($kind:ident, $needs:literal; $($test:ident)*) => {
        mod $kind {
            $(#[test]
            #[ignore = $needs]
            fn $test() {
                super::$test(super::Store::$kind());
            })*
        }
    };
}

suite! {
    everything_comes_back_from_the_key_and_the_place_and_goes_with_rm
    damage_is_patched_and_a_missing_part_is_replaced
    an_empty_mount_point_is_unreachable_and_never_written_to
    a_place_with_other_files_in_it_is_left_alone
    it_mixes_with_nodes_and_is_repaired_and_drained_by_the_auditor
    other_commands_leave_an_upload_alone_and_a_killed_one_is_cleared_away
}

#[test]
fn a_disk_that_is_mounted_elsewhere_is_followed_and_another_is_refused() {
    let store = Store::folder().added();
    let fleet = &store.fleet;
    fleet.store("file", 5000, "--on s");
    fleet.sh("mv disk moved; $HOLDFAST node add other $PWD/other");

    fleet
        .run(&format!(
            "node set-address s {}",
            fleet.path("other").display()
        ))
        .exits(1)
        .says("another store");
    fleet.sh("$HOLDFAST node set-address s $PWD/moved");
    fleet.ok("audit");
}

#[test]
fn a_password_in_a_place_is_refused_and_not_repeated() {
    let fleet = Fleet::new(0);
    for place in [
        "sftp://me:s3cret@127.0.0.1/x",
        "s3://key:s3cret@bucket/x",
        "rclone::s3,secret_access_key=s3cret:x",
    ] {
        let ran = fleet.run(&format!("node add s {place}")).exits(2);
        assert!(!ran.err.contains("s3cret"), "{ran:?}");
    }
}

#[test]
fn a_bucket_with_no_keys_asks_nobody() {
    let fleet = Fleet::new(0);
    let add = "env -i HOME=$PWD $HOLDFAST --home home node add s 's3://b/p?endpoint=http://127.0.0.1:1' || true";
    fleet.sh(add).says("AWS_ACCESS_KEY_ID is not set");
}

#[test]
#[ignore = "needs OpenSSH's server, and root"]
fn a_command_logs_in_once_and_an_interrupted_upload_goes_on() {
    let store = Store::sftp().added();
    let fleet = &store.fleet;
    noise(&fleet.path("file"), 30 * MIB);

    let mut put = fleet.spawn("put file --name file --on s --bandwidth 20MB/s");
    put.until(|| bytes_below(&fleet.path("disk")) > 20 * MIB);
    drop(put);
    assert!(traffic(&fleet.json("put file --name file --on s")) < 24 * MIB);

    fleet.sh(": > logins");
    fleet.ok("audit");
    fleet.restores("file", "");
    assert_eq!(fleet.sh("wc -l < logins").out, "2\n");
}
