//! Disks that take a write, and fail when it is synced. strace makes the system call fail.

use std::fs;

use crate::harness::*;

/// The first such call of each thread fails, and the later ones succeed.
fn with_failing(fleet: &Fleet, call: &str, arguments: &str) -> Ran {
    let mut strace = fleet.program("strace");
    strace.args(["-f", "--seccomp-bpf", "-o", "trace"]);
    strace.arg(format!("--trace={call}"));
    strace.arg(format!("--inject={call}:error=EIO:when=1"));
    strace.arg(BINARY).args(arguments.split(' '));

    let ran = Ran::from(&mut strace);
    let trace = fs::read_to_string(fleet.path("trace")).unwrap();
    assert!(trace.contains("INJECTED"), "{call} was never called");
    ran
}

fn with_a_folder() -> Fleet {
    let fleet = Fleet::new(0);
    fleet.sh("mkdir disk; $HOLDFAST node add disk $PWD/disk");
    fleet
}

#[test]
#[ignore = "needs strace"]
fn every_file_of_a_failed_sync_is_named_and_none_is_left_as_a_draft() {
    let fleet = with_a_folder();
    fleet.sh("mkdir tree out");
    for number in 0..40 {
        noise(&fleet.path(format!("tree/{number}")), 300_000 + number);
        fs::write(fleet.path(format!("out/{number}")), "old").unwrap();
    }
    fleet.ok("put tree --name tree --on disk");

    let ran = with_failing(&fleet, "syncfs", "get tree out --overwrite").exits(1);
    let is_old = |path: &&std::path::PathBuf| fs::read(path).unwrap() == b"old";
    let files = children(&fleet.path("out"));
    let missing = files.iter().filter(is_old).count();
    assert!((5..40).contains(&missing), "{missing} are missing");
    assert_eq!(files.len(), 40);
    ran.says(&format!("all was restored but {missing} of the files"));

    fleet.ok("get tree out --overwrite");
    assert_eq!(contents(&fleet.path("out")), contents(&fleet.path("tree")));
}

#[test]
#[ignore = "needs strace"]
fn a_sync_that_fails_along_the_way_fails_the_upload_or_the_restore() {
    let fleet = with_a_folder();
    noise(&fleet.path("file"), 70 * MIB);

    with_failing(&fleet, "fdatasync", "put file --name file --on disk")
        .exits(1)
        .says("Input/output error");
    assert!(list(&fleet.json("ls")["archives"]).is_empty());

    fleet.ok("put file --name file --on disk");
    with_failing(&fleet, "fdatasync", "get file out")
        .exits(1)
        .says("Input/output error");
    assert!(!fleet.path("out").exists());

    fleet.restores("file", "");
}
