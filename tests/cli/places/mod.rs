//! One suite for all the stores that have no node.

mod buckets;
mod front;
mod kinds;
mod rotation;
mod sourcing;
mod syncing;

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

/// Laid out as restic does it, with packs of 40 KB.
fn repository(fleet: &Fleet, folder: &str, packs: std::ops::Range<u32>) {
    for pack in packs.clone() {
        noise(
            &fleet.path(format!("{folder}/data/{:02}/pack {pack}", pack % 3)),
            40_000,
        );
    }
    for name in [
        "config".into(),
        "keys/key".into(),
        format!("index/{}", packs.end),
        format!("snapshots/{}", packs.end),
    ] {
        noise(&fleet.path(format!("{folder}/{name}")), 300);
    }
}

fn a_mirror_is_synced_pruned_and_mended(store: Store) {
    let store = store.added_with("--export-writable");
    let fleet = &store.fleet;
    repository(fleet, "repo", 0..12);
    fleet.sh(": > repo/empty; cp -a repo first");
    let sync = "adopt repo --name repo --sync --at s:m";
    fleet.ok(sync).says("copied 17 files");
    store.in_the_mirror("diff -r repo mirror");

    fleet.sh("rm 'repo/data/01/pack 4' repo/index/12; head -c 300 /dev/zero > repo/config");
    noise(&fleet.path("repo/index/13"), 300);
    let second = fleet.json(sync);
    assert!(second["new_bytes"].as_u64().unwrap() < 10_000, "{second}");
    store.in_the_mirror("diff -r repo mirror");
    assert_eq!(store.sh("find disk -name 'aside-*' | wc -l"), "3\n");
    fleet.sh("$HOLDFAST get repo --version 1 old; diff -r first old");

    store.in_the_mirror("rm 'mirror/data/02/pack 5'; printf x | dd of='mirror/data/00/pack 3' bs=1 seek=9 conv=notrunc");
    fleet.run("audit").exits(3).says("pack 5");
    fleet.ok("repair");
    store.in_the_mirror("diff -r repo mirror");
}

fn a_repository_that_is_only_there_is_read_once_and_a_vanished_file_is_a_loss(store: Store) {
    let store = store.added_with("--export-writable");
    let fleet = &store.fleet;
    repository(fleet, "repo", 0..12);
    noise(&fleet.path("repo/data/00/large"), 8 * MIB);
    store.in_the_mirror("mkdir -p mirror; cp -r repo/* mirror");

    let adopt = "adopt --from s --name repo --at s:m";
    let first = fleet.json(adopt);
    let received = first["traffic"]["received"].as_u64().unwrap();
    assert!((8 * MIB..11 * MIB).contains(&received), "{first}");

    store.in_the_mirror("rm 'mirror/data/01/pack 4'");
    fleet
        .run(adopt)
        .exits(3)
        .says("data/01/pack 4 has vanished");
    fleet.restores("repo", "");
    fleet.ok("repair");
    store.in_the_mirror("diff -r repo mirror");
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
    a_mirror_is_synced_pruned_and_mended
    a_repository_that_is_only_there_is_read_once_and_a_vanished_file_is_a_loss
}

// The emulator is slow, and through rclone it gets twice the requests.
suite! { rclone_bucket, "needs an S3 server, and rclone"; a_mirror_is_synced_pruned_and_mended }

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
fn a_key_that_was_pasted_badly_is_named_and_not_repeated() {
    for (variable, value) in [
        ("AWS_ACCESS_KEY_ID", "s3cretＡ"),
        ("AWS_ACCESS_KEY_ID", "s3cret\r"),
        ("AWS_SESSION_TOKEN", "s3cret\n"),
        ("AWS_REGION", "s3cret–1"),
    ] {
        let mut fleet = Fleet::new(0);
        fleet.environment.extend([
            ("AWS_ACCESS_KEY_ID", "id".into()),
            ("AWS_SECRET_ACCESS_KEY", "secret".into()),
            (variable, value.into()),
        ]);

        let ran = fleet
            .run("node add s s3://b/p?endpoint=http://127.0.0.1:1")
            .says("type it again");
        assert!(
            ran.code != Some(0) && !ran.err.contains("s3cret"),
            "{ran:?}"
        );
    }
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
    assert_eq!(fleet.sh("wc -l < logins; : > logins").out, "1\n");

    // A long download takes a second connection.
    fleet.restores("file", "");
    assert_eq!(fleet.sh("wc -l < logins").out, "2\n");
}

#[test]
#[ignore = "needs exfat-fuse, and root"]
fn exfat_holds_a_store_and_a_mirror() {
    let fleet = Fleet::new(0);
    let _disk = Disk::exfat(&fleet, "usb");
    repository(&fleet, "repo", 0..12);
    fleet.sh("$HOLDFAST node add s $PWD/usb/store --export-writable m=$PWD/usb/mirror");

    fleet.store("file", MIB, "--on s");
    damage(
        &children(&fleet.path("usb/store/replicas").join(&fleet.owner))[0],
        [3],
    );
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    fleet.ok("repair").says("patched 1 block");
    fleet.ok("rm file");

    for change in ["true", "rm repo/index/12; echo new > repo/config"] {
        fleet.sh(change);
        fleet.ok("adopt repo --name repo --sync --at s:m");
        fleet.sh("diff -r repo usb/mirror");
    }
    fleet.sh("rm 'usb/mirror/data/00/pack 3'");
    fleet.run("audit").exits(3);
    fleet.ok("repair");
    fleet.sh("diff -r repo usb/mirror");
}

#[test]
#[ignore = "needs rclone"]
fn rclone_is_not_told_the_place_and_ends_with_its_parent() {
    let store = Store::rclone().added();
    let fleet = &store.fleet;
    fleet.store("file", 5000, "--on s");

    let mut auditor = fleet.auditor("");
    let parent = auditor.child.id();
    let child = || {
        fleet
            .sh(&format!(
                "cat /proc/{parent}/task/*/children 2>/dev/null || true"
            ))
            .out
            .trim()
            .to_owned()
    };
    auditor.until(|| !child().is_empty());
    let arguments = format!("/proc/{}/cmdline", child());
    let given = || std::fs::read_to_string(&arguments).unwrap_or_default();
    auditor.until(|| given().contains("rclone"));
    assert!(!given().contains("my disk"), "{}", given());

    drop(auditor);
    fleet.sh(&format!(
        "timeout 60 sh -c 'while grep -q rclone {arguments}; do sleep 0.1; done'"
    ));
}

#[test]
#[ignore = "needs an S3 server, rclone and restic"]
fn the_five_commands_of_the_quick_start_work_as_written() {
    let block = |page: &'static str, nth| {
        page.split("```sh\n")
            .nth(nth)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    let commands = block(include_str!("../../../docs/quick-start.md"), 1);
    let in_the_readme = block(include_str!("../../../README.md"), 2)
        .lines()
        .map(|line| line.split('#').next().unwrap().trim_end());
    assert!(in_the_readme.eq(commands.lines()));

    let store = Store::bucket();
    let bucket = store.bucket.as_ref().unwrap();
    let commands = commands
        .replace("/mnt", "$PWD")
        .replace("/srv", "$PWD")
        .replace("backups", &bucket["cloud:".len()..]);
    store.fleet.sh(&format!(
        "export RESTIC_PASSWORD=x RESTIC_CACHE_DIR=cache AWS_PROFILE=work AWS_ENDPOINT_URL=http://$HOLDFAST_TEST_S3
        holdfast() {{ $HOLDFAST \"$@\"; }}
        mkdir usb; restic -r restic init; restic -r restic backup rclone.conf; rm -r home
        {commands}
        restic -r usb/restic check --read-data; restic -r rclone:{bucket}/restic check --read-data"
    ));
}
