//! A restore gives back what was there, as far as its destination allows.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use wire::Request;

use crate::harness::*;

/// Says nothing if the two are the same in every way.
const COMPARE: &str = "rsync -naHAXci --delete tree/ out/";

#[test]
fn hard_links_holes_and_pipes_come_back_and_sockets_are_left_out() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/first"), MIB);
    fleet.sh("cd tree; mkdir sub; ln first sub/second; mkfifo pipe; truncate -s 40M sparse; echo end >> sparse");
    UnixListener::bind(fleet.path("tree/socket")).unwrap();

    let stored = fleet.json("put tree --name tree --on a");
    assert!(stored["new_bytes"].as_u64() < Some(MIB + 100_000));
    fleet.ok("get tree out");
    fleet.sh("[ out/first -ef out/sub/second ]; [ -p out/pipe ]; [ ! -e out/socket ]; cmp out/sparse tree/sparse");
    assert!(fleet.path("out/sparse").metadata().unwrap().blocks() < 1000);

    fleet.sh("$HOLDFAST get tree - --path sparse | cmp - tree/sparse
        $HOLDFAST get tree one --path sub/second; cmp one tree/first");
}

#[test]
#[ignore = "needs root, rsync, setfacl and setfattr"]
fn owners_attributes_acls_and_devices_come_back() {
    let fleet = Fleet::new(1);
    fleet.sh(
        "mkdir -p tree/shared; cd tree; echo pay > pay; echo plain > shared/plain; cp pay tool
        chown 0:5000 pay; setfacl -m u:4321:rw,g::- pay; setfattr -n user.tag -v blue pay
        setfacl -d -m u:4321:rwx shared; ln -s pay link; chown -h 7:8 link
        setfattr -h -n trusted.note -v x link; chown 12:13 tool; chmod 6755 tool
        mknod null c 1 3; mknod disk b 7 200; ln null shared/null",
    );
    fleet.ok("put tree --name tree --on a");

    // What the destination would hand down must not widen access.
    fleet.sh("mkdir out; setfacl -d -m u:999:rwx out");
    fleet.ok("get tree out");
    assert_eq!(fleet.sh(COMPARE).out, "");

    fleet.sh("setfacl -m u:999:r out/pay; setfattr -x user.tag out/pay; rm out/shared/null");
    fleet.ok("get tree out --overwrite");
    assert_eq!(fleet.sh(COMPARE).out, "");
}

#[test]
#[ignore = "needs root, to mount, and setfacl"]
fn an_acl_that_the_destination_cannot_take_is_reported_and_widens_nothing() {
    let fleet = Fleet::new(1);
    fleet.sh(
        "mkdir tree; cd tree; echo 1 > grants; echo 2 > denies; chmod 600 grants; chmod 644 denies
        setfacl -m u:4321:rw grants; setfacl -m u:4321:- denies",
    );
    fleet.ok("put tree --name tree --on a");

    let _disk = Disk::mount_as(&fleet, "plain", "ramfs");
    let got = fleet.ok("get tree plain/out --json").says("ACL").json();
    assert_eq!(list(&got["incomplete"]).len(), 2);
    assert_eq!(
        fleet.sh("stat -c %a plain/out/grants plain/out/denies").out,
        "600\n600\n"
    );
}

#[test]
fn a_folder_in_the_way_or_a_long_destination_costs_only_itself() {
    let fleet = Fleet::new(1);
    let deep = vec!["d".repeat(200); 19].join("/");
    for name in ["a", "blocked", "z", &format!("{deep}/file")] {
        noise(&fleet.path("tree").join(name), 100);
    }
    fleet.ok("put tree --name tree --on a");

    fleet.sh("mkdir -p out/blocked; echo mine > out/blocked/file");
    fleet
        .run("get tree out --overwrite")
        .exits(1)
        .says("not restored: out/blocked");
    fleet.sh("cmp out/a tree/a; cmp out/z tree/z; grep mine out/blocked/file");

    let far = vec!["o".repeat(200); 3].join("/");
    fleet.sh(&format!("mkdir -p {far}"));
    fleet.ok(&format!("get tree {far}/out"));
    fleet.sh(&format!("mv {far}/out near; diff -r near tree"));
}

#[test]
#[ignore = "needs root, to mount"]
fn a_restore_needs_only_the_room_of_what_is_missing_and_crosses_mounts() {
    let fleet = Fleet::new(1);
    (0..6).for_each(|number| noise(&fleet.path(format!("tree/{number}")), MIB));
    noise(&fleet.path("tree/sub/large"), 6 * MIB);
    fleet.ok("put tree --name tree --on a");

    let _outer = Disk::mount(&fleet, "out");
    let _inner = Disk::mount(&fleet, "out/sub");
    for change in ["true", "rm out/3", "echo > out/4"] {
        fleet.sh(change);
        fleet.ok("get tree out --overwrite");
        assert_eq!(contents(&fleet.path("out")), contents(&fleet.path("tree")));
    }

    fs::remove_file(fleet.path("out/sub/large")).unwrap();
    fleet.ok("get tree out/sub/one --path sub/large");
}

#[test]
fn a_log_that_grows_is_stored_up_to_the_length_first_seen() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '1MiB'");
    noise(&fleet.path("tree/log"), 2 * MIB);
    let first_seen = fs::read(fleet.path("tree/log")).unwrap();
    let relay = Relay::before(&fleet, "a");

    let mut put = fleet.command("put tree --name tree --on a");
    let is_upload = |request: &Request, _| matches!(request, Request::Upload(_));
    let append = |_: &mut Process| {
        let log = fs::File::options()
            .append(true)
            .open(fleet.path("tree/log"));
        log.unwrap().write_all(b"one more line").unwrap();
    };
    relay.overtake(&mut put, is_upload, append).exits(0);

    fleet.ok("get tree out");
    assert!(fs::read(fleet.path("out/log")).unwrap() == first_seen);
}

const EXCLUDABLE: &str = "mkdir -p tree/a/node_modules/x tree/b/cache tree/b/deep/er tree/logs
    cd tree; for file in a/x.tmp a/keep.tmp a/node_modules/x/y a/main.go b/cache/blob b/deep/er/main.go \
        b/deep/logs logs/1.log logs/a.log 'b/two words'; do echo 1 > \"$file\"; done
    echo 'Signature: 8a477f597d28d172789f06886806bc55' > b/cache/CACHEDIR.TAG";

const FILES: &str = "find . -mindepth 1 | LC_ALL=C sort";

#[test]
fn excluded_paths_are_left_out_and_do_not_count_as_skipped() {
    let fleet = Fleet::new(1);
    fleet.sh(EXCLUDABLE);
    fleet.sh("printf '# notes\\r\\n\\r\\n  *.tmp \\r\\n!keep.tmp\\r\\nb/**/*.go\\r\\n' > list");

    fleet.ok("put tree --name tree --on a --exclude-file list --exclude node_modules --exclude logs --exclude-caches");
    fleet.ok("get tree out");
    assert_eq!(
        fleet.sh("cd out; find . -type f | LC_ALL=C sort").out,
        "./a/keep.tmp\n./a/main.go\n./b/cache/CACHEDIR.TAG\n./b/two words\n"
    );
    fleet
        .run("put tree --name tree --exclude tree")
        .exits(2)
        .says("all would be left out");
}

#[test]
#[ignore = "needs restic, and root to mount"]
fn exclusions_leave_out_just_what_restics_do() {
    let mut fleet = Fleet::new(1);
    fleet.environment.push(("RESTIC_PASSWORD", "x".into()));
    fleet.sh(EXCLUDABLE);
    let _disk = Disk::mount(&fleet, "tree/mounted");
    fleet.sh("echo 1 > tree/mounted/file; restic -r repo --no-cache init");

    let all_flags = [
        "--exclude '*.tmp' --exclude '!keep.tmp' --exclude logs/",
        "--exclude 'b/**/main.go' --exclude 'logs/[0-9].log' --exclude 'two?words'",
        "--exclude \"$PWD/tree/*/cache\" --exclude /a --exclude 'deep/*' --exclude '**/x'",
        "--exclude-caches --one-file-system",
    ];
    for (number, flags) in all_flags.iter().enumerate() {
        fleet.sh(&format!(
            "restic -r repo --no-cache backup \"$PWD/tree\" {flags}
            restic -r repo --no-cache restore latest --target theirs{number}
            $HOLDFAST put tree --name v{number} --on a {flags}; $HOLDFAST get v{number} ours{number}"
        ));
        let theirs = fleet.sh(&format!("cd \"theirs{number}$PWD/tree\"; {FILES}"));
        assert_eq!(
            fleet.sh(&format!("cd ours{number}; {FILES}")).out,
            theirs.out,
            "{flags}"
        );
    }
}
