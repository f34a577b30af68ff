//! `put` under a name that exists.

use std::io::Write;

use crate::harness::*;

#[test]
fn a_new_version_uploads_only_what_changed_and_rm_frees_what_none_needs() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '1MiB'");
    [
        ("kept", 2 * MIB),
        ("dropped", 3 * MIB),
        ("small", 500_000),
        ("edited", 1000),
    ]
    .iter()
    .for_each(|(name, bytes)| noise(&fleet.path("tree").join(name), *bytes));
    fleet.ok("put tree --name tree --on a");
    fleet
        .sh("cp -a tree first; rm tree/dropped; touch tree/kept tree/small; echo new > tree/added");
    // The same length and the same time, with other bytes.
    flip(&fleet.path("tree/edited"), 5);
    fleet.sh("touch -r first/edited tree/edited");
    let second = fleet.json("put tree --name tree --on a");
    assert_eq!(second["version"], 2);
    assert!(
        (1004..2000).contains(&second["new_bytes"].as_u64().unwrap()),
        "{second}"
    );
    assert_eq!(list(&fleet.json("ls")["archives"][0]["versions"]).len(), 2);
    fleet.sh("$HOLDFAST get tree old --version 1; diff -r old first");
    let before = bytes_below(&fleet.path("a"));
    fleet.ok("rm tree --version 1");
    assert!((3 * MIB..4 * MIB).contains(&(before - bytes_below(&fleet.path("a")))));
    fleet.restores("tree", "");
    fleet.ok("rm tree");
    assert_eq!(fleet.replicas("a").len(), 0);
}

#[test]
fn an_unchanged_file_is_not_sent_again_unless_its_replicas_are_in_doubt() {
    let fleet = Fleet::new(1);
    fleet.store("file", MIB, "--on a");
    assert_eq!(fleet.json("put file --name file --on a")["new_bytes"], 0);
    fleet.ok("rm file --keep 1");
    fleet.restores("file", "");
    fleet.sh("rm a/replicas/*/*/data");
    assert_eq!(fleet.json("put file --name file --on a")["new_bytes"], MIB);
    fleet.restores("file", "");
}

#[test]
#[ignore = "needs python3 and faketime"]
fn a_source_that_has_rotted_does_not_pass_for_a_new_version() {
    let (fleet, memory) = (Fleet::new(1), tempfile::tempdir_in("/dev/shm").unwrap());
    let tree = memory.path().display();
    noise(&memory.path().join("file"), MIB);
    // Through a mapping of a file in memory, only the first write changes the times.
    let script = "import mmap, sys
file = open(sys.argv[1], 'r+b'); mapped = mmap.mmap(file.fileno(), 0)
mapped[0] = 1; print('mapped', flush=True); input(); mapped[0] = 2";
    let mut rot = Process::spawn(
        fleet
            .program("python3")
            .args(["-c", script])
            .arg(memory.path().join("file")),
    );
    rot.wait_for("mapped");
    // The times of a file that has just changed are not relied on.
    let put = format!(
        "NO_FAKE_STAT=1 faketime -m --exclude-monotonic -f +1h $HOLDFAST put {tree} --name tree \
         --on a"
    );
    fleet.sh(&put);
    writeln!(rot.child.stdin.as_ref().unwrap()).unwrap();
    assert_eq!(rot.finish(), Some(0));

    fleet.sh(&format!("{put}; $HOLDFAST get tree kept --path file"));
    assert_eq!(std::fs::read(fleet.path("kept")).unwrap()[0], 1);
    let largest = fleet
        .replicas("a")
        .into_iter()
        .max_by_key(|replica| blocks(replica));
    std::fs::remove_dir_all(largest.unwrap()).unwrap();
    // The guard outlasts the version that had the file.
    for _ in 0..2 {
        fleet
            .sh(&format!("{put} || [ $? = 4 ]"))
            .says("may have rotted");
    }
}

#[test]
fn a_later_put_keeps_the_layout_but_for_what_it_is_told() {
    let mut fleet = Fleet::new(4);
    fleet.store(
        "file",
        5000,
        "--spread 2/3 --on b,c,d --scheme fountain --parity 20",
    );
    let put = |fleet: &Fleet, flags: &str| {
        let stored = fleet.json(&format!("put file --name file {flags}"));
        let listed = fleet.json("ls");
        let newest = list(&listed["archives"][0]["versions"]).last().unwrap();
        format!(
            "{} {} {} {}",
            newest["kind"], stored["scheme"], stored["nodes"], stored["new_bytes"]
        )
    };

    // Nothing is new, so the parity is as it was too.
    fleet.recover();
    assert_eq!(
        put(&fleet, ""),
        r#""spread 2/3" "fountain" ["b","c","d"] 0"#
    );
    assert_eq!(
        put(&fleet, "--scheme sw"),
        r#""spread 2/3" "sw" ["b","c","d"] 5000"#
    );
    assert_eq!(
        put(&fleet, "--copies 3"),
        r#""3 copies" "sw" ["b","c","d"] 5000"#
    );
    assert_eq!(put(&fleet, "--on b,c"), r#""2 copies" "sw" ["b","c"] 5000"#);

    fleet.ok("node rm b --force");
    fleet.ok("repair");
    assert!(put(&fleet, "").starts_with(r#""2 copies" "sw""#));
}
