//! The manual, the help and the packaging say what is true.

use crate::harness::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs the `sh` blocks of a page, as one script.
pub fn follow(page: &str) -> Ran {
    let fleet = Fleet::without_home();
    let script = String::from_iter(
        page.split("```sh\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap()),
    );
    let folder = std::path::Path::new(BINARY).parent().unwrap().display();
    let script = format!("PATH={folder}:$PATH; trap 'kill $(jobs -p)' EXIT\n{script}");
    Ran::from(fleet.program("bash").args(["-ec", &script])).exits(0)
}

#[test]
fn the_quick_start_works_as_written() {
    let (_, fleet_of_nodes) = include_str!("../../docs/quick-start.md")
        .split_once("## A fleet of nodes")
        .unwrap();
    follow(fleet_of_nodes)
        .says("exit code 3: damage")
        .says("Everything is proven healthy");
}

#[test]
fn every_command_has_an_example_a_man_page_a_completion_and_a_line_in_the_reference() {
    let fleet = Fleet::without_home();
    let help = fleet.ok("--help").out;
    let listed = help
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines()
        .take_while(|line| !line.is_empty());
    let commands = Vec::from_iter(
        listed
            .filter(|line| !line.starts_with("   "))
            .filter_map(|line| line.split_whitespace().next())
            .filter(|&name| name != "help"),
    );
    assert!(commands.len() >= 19);
    fleet.ok("man pages");
    let completions = fleet
        .sh("$HOLDFAST completions bash > script; bash -n script; cat script")
        .out;
    for command in commands {
        fleet.ok(&format!("{command} --help")).says("Example");
        assert!(
            fleet.path(format!("pages/holdfast-{command}.1")).exists()
                && completions.contains(&format!("holdfast,{command})"))
        );
        assert!(
            include_str!("../../docs/reference.md").contains(&format!("`{command}")),
            "{command} is not in the reference"
        );
    }
}

#[test]
#[ignore = "needs root, dpkg-deb and systemd-analyze"]
fn the_package_runs_the_demo_and_its_units_verify() {
    let fleet = Fleet::without_home();
    noise(&fleet.path("file"), MIB);
    fleet
        .sh(&format!(
            "dpkg-deb -x \"$({ROOT}/packaging/build-deb $HOLDFAST)\" root; root/usr/bin/holdfast \
             demo file"
        ))
        .says("all bytes match");
    // The units are checked as if the package were installed, in a mount namespace of their own.
    let verified = fleet.sh("unshare -m sh -ec 'mount -t overlay overlay -o \
                             lowerdir=root/usr/bin:/usr/bin /usr/bin
        systemd-analyze --man=no verify root/usr/lib/systemd/system/*.service'");
    assert_eq!(verified.err, "");
}
