//! Config files, the environment and flags.

use std::fs;
use std::time::Duration;

use crate::harness::*;

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let fleet = Fleet::new(0);
    let as_notepad_saves_it = "\u{feff}# é\r\nperiod = \"1.5 hours\"\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    fs::write(
        fleet.path("home/holdfast.toml"),
        Vec::from_iter(as_notepad_saves_it),
    )
    .unwrap();
    for (flag, variable, period) in [
        ("", None, "1h 30m"),
        ("", Some("2h"), "2h"),
        ("--period 3h", Some("2h"), "3h"),
    ] {
        let mut auditor = Process::spawn(
            fleet
                .command(&format!("run {flag}"))
                .envs(variable.map(|value| ("HOLDFAST_PERIOD", value))),
        );
        let line: serde_json::Value =
            serde_json::from_str(&auditor.wait_for("the auditor started")).unwrap();
        assert_eq!(
            (&line["kind"], &line["message"]),
            (
                &"started".into(),
                &format!("the auditor started, with a period of {period}").into()
            )
        );
    }
}

#[test]
fn a_wrong_setting_names_its_line_and_the_likely_intent() {
    let fleet = Fleet::new(0);
    for (text, words) in [
        ("\nperoid = '1h'", "did you mean \"period\""),
        (
            "\nput-bandwidth = '1MB/s'",
            "did you mean \"put_bandwidth\"",
        ),
        ("\nperiod = 24", "24 needs a unit"),
        ("\nperiod = 24h", "in straight quotes"),
        ("\nperiod = “24h”", "in straight quotes"),
        ("\nlambda = 0.5", "from 1e-30 to 0.1"),
        ("\nscheme = 'bjp'", "choose from"),
        ("[alerts]\nperiod = '1h'", "before the first [section]"),
        (
            "[alerts]\nwebhook = 'example.net/s3cret'",
            "begins with http",
        ),
    ] {
        fleet.configure(text);
        assert!(
            !fleet
                .run("status")
                .exits(1)
                .says("holdfast.toml, line 2")
                .says(words)
                .err
                .contains("s3cret")
        );
    }
}

#[test]
fn the_example_config_runs_a_node() {
    let fleet = Fleet::new(0);
    let example = include_str!("../../configs/node.toml")
        .replace("\n#", "\n")
        .replace("\n ", "\n# ");
    fs::write(
        fleet.path("node.toml"),
        example
            .replace("\nstore =", "\n#")
            .replace("=/srv/", "=")
            .replace("allow = []", &format!("allow = [' {} ']", fleet.owner)),
    )
    .unwrap();
    fleet.sh("mkdir mirror restic");
    let mut command =
        fleet.command("serve --config node.toml --init --dir a --metrics 127.0.0.1:0");
    let mut node = Process::spawn(
        command
            .env("HOLDFAST_NODE_LISTEN", free_address())
            .env("HOLDFAST_NODE_DIR", "b"),
    );
    assert!(node.wait_for("ticket: ").ends_with("@nas.example.net:7440"));
    assert!(node.wait_for("listening").contains("\"127.") && fleet.path("a/node.key").exists());
    fleet
        .run("serve --dir a --listen 127.0.0.1:0")
        .exits(2)
        .says("needs --allow");
}

#[test]
fn bandwidth_limits_hold_back_put_and_repair() {
    let mut fleet = Fleet::new(1);
    noise(&fleet.path("file"), 4 * MIB);
    // At this rate the work would take minutes; without a limit, a fraction of a second.
    assert_eq!(
        fleet
            .spawn("put file --name file --bandwidth 10kB/s")
            .run_for(Duration::from_secs(2)),
        None
    );
    fleet.run("put file --name file").exits(4);
    fleet.add("b", "");
    fleet.configure("repair_bandwidth = '80 kbit/s'");
    assert_eq!(fleet.spawn("repair").run_for(Duration::from_secs(2)), None);
    fleet.ok("repair --bandwidth 1GB/s");
}
