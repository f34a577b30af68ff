//! Folders and streams.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::harness::*;

#[test]
fn a_folder_keeps_names_links_modes_and_times() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '100KiB'\nvolume_size = '256KiB'");
    let long = "n".repeat(255);
    let names: [&[u8]; 7] = [
        b"\xff\xfe latin",
        b"new\nline",
        b"-rf",
        "é/e\u{301}/写真".as_bytes(),
        b"back\\slash",
        b"a/b/c/d",
        long.as_bytes(),
    ];
    (0..).zip(names).for_each(|(index, name)| {
        noise(
            &fleet.path("tree").join(OsStr::from_bytes(name)),
            index * 15_000,
        )
    });
    noise(&fleet.path("tree/large"), 700_000);
    fleet.sh(
        "cd tree; mkdir empty; ln -s /etc outside; ln -s nowhere dangling; ln -s . loop; ln \
              large hard
        chmod 4751 large; chmod 400 ./-rf; chmod 555 a/b; chmod 1777 empty
        touch -d '1969-07-20 20:17:40.123456789' ./-rf empty; touch -h -d 2040-01-01 dangling",
    );
    fleet.ok("put tree --name tree --on a");
    fleet.ok("get tree out");
    assert_eq!(contents(&fleet.path("out")), contents(&fleet.path("tree")));
    assert_eq!(
        attributes(&fleet.path("out")),
        attributes(&fleet.path("tree"))
    );
    fleet.ok("get tree part --path ./a/b/");
    assert_eq!(
        attributes(&fleet.path("part")),
        attributes(&fleet.path("tree/a/b"))
    );
    fleet.sh(
        "$HOLDFAST get tree one --path a/b/c/d; cmp one tree/a/b/c/d; $HOLDFAST get tree - \
              --path large | cmp - tree/large; chmod -R u+w .",
    );
    fleet
        .run("get tree none --path a/x")
        .exits(1)
        .says("--files");
    fleet.ok("ls tree --files").says("new\\nline");
}

#[test]
fn a_stream_and_a_large_file_are_cut_into_volumes() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '256KiB'\nvolume_size = '512KiB'");
    for (name, bytes, volumes) in [
        ("none", 0, 1),
        ("exact", 256 << 10, 1),
        ("long", 600 << 10, 4),
    ] {
        noise(&fleet.path(name), bytes);
        fleet.sh(&format!(
            "cat {name} | $HOLDFAST put - --name {name} --on a; $HOLDFAST get {name} - | cmp - \
             {name}"
        ));
        assert_eq!(named(&fleet.status(), "archives", name)["volumes"], volumes);
    }
    fleet.store("file", MIB + 1, "--on a");
    assert_eq!(
        named(&fleet.json("audit"), "archives", "file")["volumes"],
        4
    );
    fleet.restores("file", "");
}

#[test]
fn many_small_files_cost_about_their_bytes() {
    let fleet = Fleet::new(1);
    (0..5000).for_each(|index| {
        noise(
            &fleet.path(format!("tree/{}/file-{index}", index % 50)),
            2000,
        )
    });
    fleet.ok("put tree --name tree --on a");
    assert_eq!(fleet.replicas("a").len(), 2);
    assert!(bytes_below(&fleet.path("a")) < 13_000_000);
    fleet.restores("tree", "");
}

#[test]
fn unreadable_files_are_named_and_skipped() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/good"), 100);
    unreadable(&fleet.path("tree/secret"));
    // No one can open a path this long, not even root.
    fleet.sh(
        "cd tree; n=$(printf %0200d 0); for i in $(seq 15); do mkdir $n; cd \
              $n; done
        mkdir -p $n/$n/$n/$n/$n/$n/$n",
    );
    let report = fleet
        .run("put tree --name tree --on a --json")
        .exits(4)
        .says("tree/secret")
        .says("too long")
        .json();
    assert_eq!(list(&report["skipped"]).len(), 2);
    fleet.sh("$HOLDFAST get tree out --path good; cmp out tree/good");
}

#[test]
fn a_file_that_vanishes_is_named_and_skipped() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '64KiB'");
    noise(&fleet.path("tree/first"), MIB);
    noise(&fleet.path("tree/second"), 10);
    let mut put = fleet.spawn("put tree --name tree --on a --bandwidth 500kB/s");
    put.until(|| !children(&fleet.path("a/incoming")).is_empty());
    fs::remove_file(fleet.path("tree/second")).unwrap();
    put.wait_for("skipped: cannot read tree/second");
    assert_eq!(put.finish(), Some(4));
    fleet.restores("tree", "");
}

#[test]
fn a_file_that_changes_during_its_upload_is_not_stored() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("big"), 24 * MIB);
    let mut put = fleet.spawn("put big --name big --on a --bandwidth 8MB/s");
    put.until(|| bytes_below(&fleet.path("a/incoming")) > 0);
    flip(&fleet.path("big"), 24 * MIB - 1);
    put.wait_for("changed while it was being read");
    assert_eq!((put.finish(), fleet.replicas("a").len()), (Some(1), 0));
    assert_eq!(bytes_below(&fleet.path("a/incoming")), 0);
}

#[test]
fn a_file_that_is_being_rewritten_is_never_stored_torn() {
    let (fleet, stop) = (Fleet::new(1), AtomicBool::new(false));
    noise(&fleet.path("tree/calm"), 10);
    let busy = fs::File::create(fleet.path("tree/busy")).unwrap();
    busy.set_len(4 * MIB).unwrap();
    std::thread::scope(|scope| {
        // Each write turns the whole file into one value, so a torn copy has two.
        let rewrite = |value: u8| {
            busy.write_all_at(&vec![value; 4 * MIB as usize], 0).is_ok() && !stop.load(Relaxed)
        };
        scope.spawn(move || (0..=255).cycle().all(rewrite));
        let codes = [0; 4].map(|_| fleet.run("put tree --name tree --on a").code);
        stop.store(true, Relaxed);
        assert!(
            codes.iter().all(|code| matches!(code, Some(0 | 4))),
            "{codes:?}"
        );
    });
    for version in 1..=4 {
        fleet.ok(&format!("get tree out-{version} --version {version}"));
        let bytes = fs::read(fleet.path(format!("out-{version}/busy"))).unwrap_or_default();
        assert!(
            bytes.iter().all(|&byte| byte == bytes[0]),
            "version {version} is torn"
        );
    }
}

#[test]
fn get_overwrites_only_when_told_and_follows_no_link_out() {
    let fleet = Fleet::new(1);
    fleet.sh(
        "mkdir -p tree/sub outside empty; echo new > tree/sub/file; echo new > tree/top; \
              echo kept > outside/file
        mkdir out; ln -s ../outside out/sub; ln -s ../outside/file out/top; echo mine > out/extra",
    );
    fleet.ok("put tree --name tree --on a");
    let before = contents(&fleet.path("out"));
    fleet.run("get tree out").exits(1).says("exists already");
    assert_eq!(contents(&fleet.path("out")), before);
    fleet.ok("get tree empty");
    fleet.ok("get tree out --overwrite");
    assert_eq!(
        fleet
            .sh("cat outside/file out/sub/file out/top out/extra empty/top; ls -A outside out")
            .out
            .replace('\n', " "),
        "kept new new mine new out: extra sub top  outside: file "
    );
}

#[test]
fn a_lost_volume_costs_only_its_own_files() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '1MiB'");
    noise(&fleet.path("tree/large"), 2 * MIB);
    noise(&fleet.path("tree/small"), 100);
    fleet.ok("put tree --name tree --on a");
    fs::remove_dir_all(
        fleet
            .replicas("a")
            .into_iter()
            .max_by_key(|replica| blocks(replica))
            .unwrap(),
    )
    .unwrap();
    fleet
        .run("get tree out")
        .exits(3)
        .says("not restored: out/large");
    assert_eq!(
        fleet.sh("cmp out/small tree/small; ls -A out").out,
        "small\n"
    );
}

#[test]
fn get_replaces_no_special_file_and_no_link_that_names_the_destination() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/file"), 1000);
    noise(&fleet.path("tree/another"), 10);
    fleet.ok("put tree --name tree --on a");
    fleet.ok("put tree/file --name file --on a");
    fleet.sh(
        "mkdir disk busy; mkfifo pipe busy/file; echo old > plain; echo old > busy/another
        ln -s pipe to-pipe; ln -s disk to-disk; ln -s plain to-plain; ln -s unmounted/x to-nothing",
    );

    for what in ["file", "tree", "tree --path file"] {
        fleet
            .run(&format!("get {what} pipe --overwrite"))
            .exits(1)
            .says("never replaced");
        fleet
            .run(&format!("get {what} to-pipe --overwrite"))
            .exits(1)
            .says("never replaced");
        fleet
            .run(&format!("get {what} to-nothing --overwrite"))
            .exits(1)
            .says("leads nowhere");
    }
    fleet
        .run("get tree busy --overwrite")
        .exits(1)
        .says("busy/file is a device");
    fleet
        .run("get file home/key --overwrite")
        .exits(1)
        .says("Holdfast's own key");
    fleet.sh("echo kept > log; ! $HOLDFAST get file /dev/stdout --overwrite >> log; grep kept log");
    fleet
        .run("get file to-plain")
        .exits(1)
        .says("exists already");
    fleet.ok("get file to-plain --overwrite");
    fleet.ok("get tree to-disk --overwrite");

    fleet.sh(
        "[ -p pipe ] && [ -p busy/file ] && cmp busy/another tree/another
        for link in to-pipe to-disk to-plain to-nothing; do [ -L $link ]; done
        cmp plain tree/file; diff -r disk tree",
    );
}
