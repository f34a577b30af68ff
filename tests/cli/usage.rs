//! Mistakes, and what is said about them.

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn init_never_overwrites_a_key_and_says_to_keep_it() {
    let fleet = Fleet::without_home();
    fleet.run("status").exits(1).says("holdfast init");
    fleet.ok("--home home init").says("keep a copy of your key");
    let id = fleet.ok("id").out;
    fleet.run("init").exits(1).says("never overwritten");
    assert_eq!(fleet.ok("--json id --home home").json()["owner"], id.trim());
    assert_eq!(
        fleet.sh("stat -c %a home home/key home/catalog.db").out,
        "700\n600\n600\n"
    );
}

#[test]
fn mistakes_name_their_cause_and_the_next_step() {
    let fleet = Fleet::new(1);
    fleet.store("photos", 10, "--on a");
    fleet.sh("mkfifo pipe");
    for (arguments, code, words) in [
        ("get fotos out", 1, "did you mean \"photos\""),
        ("get photos photos", 1, "--overwrite"),
        ("get photos out --version 7", 1, "has no version 7"),
        ("get photos out --from z", 1, "holdfast node ls"),
        ("get photos no/such/folder", 1, "check the path"),
        ("get photos - --json", 2, "cannot both"),
        ("audit nothing", 1, "holdfast ls"),
        ("put missing --name x", 1, "cannot read missing"),
        ("put pipe --name x", 1, "neither a file nor a folder"),
        ("put photos --name x --scheme md5", 2, "choose from sw"),
        ("put photos --name x --copies 0", 2, "--copies"),
        (
            "put photos --name x --copies 2 --on a",
            2,
            "at most one copy",
        ),
        ("put photos --name \x1b[2J", 2, "control characters"),
        ("node add b nonsense", 2, "ID@HOST:PORT"),
        (
            "serve --dir x --listen 127.0.0.1:0 --allow hf1abc",
            2,
            "typo",
        ),
        ("run --period 5", 2, "needs a unit"),
        ("top", 2, "needs a terminal"),
    ] {
        assert!(
            !fleet
                .run(arguments)
                .exits(code)
                .says(words)
                .err
                .contains('\x1b')
        );
    }
    assert!(fleet.run("rm nothing --json").exits(1).json()["error"].is_string());
    assert!(
        fleet.run("rm x --keep 0 --json").exits(2).json()["error"]
            .as_str()
            .unwrap()
            .contains("--keep")
    );
}

#[test]
fn any_printable_name_is_only_a_name() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("file"), 10);
    for name in ["'; DROP TABLE nodes; --", "../../etc", "写真 $(id) \"x\""] {
        Ran::from(fleet.command("put file --on a --name").arg(name)).exits(0);
        assert_eq!(named(&fleet.json("ls"), "archives", name)["bytes"], 10);
    }
    fleet.ok("audit");
}

#[test]
fn an_interrupted_put_exits_130_and_stores_nothing() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("file"), 8 * MIB);
    let mut put = fleet.spawn("put file --name file --on a --bandwidth 200kB/s");
    put.until(|| !children(&fleet.path("a/incoming")).is_empty());
    put.signal(Signal::INT);
    assert_eq!(put.finish(), Some(130));
    assert_eq!(list(&fleet.json("ls")["archives"]).len(), 0);
}

#[test]
fn a_damaged_catalog_says_how_to_rebuild_it() {
    let fleet = Fleet::new(0);
    noise(&fleet.path("home/catalog.db"), 50_000);
    fleet.run("status").exits(1).says("holdfast recover");
    fleet.sh("rm home/catalog.db*");
    fleet.run("status").exits(1).says("holdfast recover");
}

#[test]
fn output_that_cannot_be_written_is_an_error_and_a_reader_that_left_is_not() {
    let fleet = Fleet::new(1);
    fleet.store("file", 10, "--on a");

    for arguments in [
        "id",
        "ls --json",
        "audit",
        "events --follow",
        "report",
        "get file -",
        "completions bash",
        "--help",
    ] {
        let full = std::fs::File::create("/dev/full").unwrap();
        Ran::from(fleet.command(arguments).stdout(full))
            .exits(1)
            .says("No space left");
    }

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    Ran::from(fleet.command("ls").stdout(writer)).exits(0);
}
