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

/// With single spaces, and a `#` for each number.
fn without_figures(line: &str) -> String {
    let mut characters = Vec::from_iter(Vec::from_iter(line.split_whitespace()).join(" ").chars());
    characters
        .iter_mut()
        .filter(|character| character.is_ascii_digit())
        .for_each(|digit| *digit = '#');
    characters.dedup_by(|next, last| *last == '#' && matches!(*next, '#' | '.'));
    let line = String::from_iter(characters);
    ["KiB", "MiB", "GiB"]
        .iter()
        .fold(line, |line, unit| line.replace(unit, "B"))
}

/// Whether a line that was `printed` is the one `shown`, in which `…` stands for anything.
fn is_as_shown(printed: &str, shown: &str) -> bool {
    let printed = without_figures(printed);
    let mut rest = printed.as_str();
    without_figures(shown).split('…').all(|part| {
        rest.split_once(part)
            .map(|(_, after)| rest = after)
            .is_some()
    })
}

/// Runs each `$` line of a page's `console` blocks, where `/srv` and `/mnt` are in the fleet's folder. It must
/// print the lines below it, and succeed unless it shows its exit code.
#[track_caller]
fn transcribe(fleet: &Fleet, page: &str) {
    let blocks = page
        .split("```console\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap());
    let transcript = String::from_iter(blocks);
    let root = fleet.dir.path().to_str().unwrap();
    let folder = std::path::Path::new(BINARY).parent().unwrap().display();
    assert!(transcript.starts_with("$ "));

    for step in transcript[2..].split("\n$ ") {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let command = command
            .replace("/srv", &format!("{root}/srv"))
            .replace("/mnt", &format!("{root}/mnt"));
        let printed = fleet
            .sh(&format!(
                "PATH={folder}:$PATH; export HOLDFAST_LOG_FORMAT=text; exec 2>&1; {command}"
            ))
            .out
            .replace(root, "");

        for line in shown.lines() {
            assert!(
                printed.lines().any(|printed| is_as_shown(printed, line)),
                "{command}\nshould print {line}\nand prints\n{printed}"
            );
        }
    }
}

fn with_two_disks() -> Fleet {
    let fleet = Fleet::without_home();
    noise(&fleet.path("srv/work/docs/notes.txt"), 5000);
    noise(&fleet.path("srv/work/video.mp4"), 2 * MIB);
    fleet.sh("mkdir -p mnt/usb mnt/nas");
    fleet
}

#[test]
fn the_tasks_of_the_manual_print_what_it_shows() {
    let mut fleet = with_two_disks();
    transcribe(&fleet, include_str!("../../docs/backing-up.md"));
    transcribe(&fleet, include_str!("../../docs/restoring.md"));
    fleet.sh("diff -r srv/work srv/restored");
    transcribe(&fleet, include_str!("../../docs/every-byte.md"));
    transcribe(&fleet, include_str!("../../docs/failing-copy.md"));

    fleet.configure("[alerts]\ncommand = 'cat > alert'");
    transcribe(&fleet, include_str!("../../docs/monitoring.md"));

    fleet.sh("cp home/key saved-key; rm -r home srv/restored");
    fleet.home = "new".into();

    fleet.sh("mkdir -p .local/share; ln -s .local/share/holdfast new");
    fleet
        .environment
        .push(("HOME", fleet.path("").display().to_string()));
    transcribe(&fleet, include_str!("../../docs/lost-machine.md"));
    fleet.sh("diff -r srv/work srv/restored");
}

#[test]
#[ignore = "needs restic"]
fn a_repository_is_protected_as_the_manual_shows() {
    let mut fleet = with_two_disks();
    fleet.environment = vec![
        ("RESTIC_PASSWORD", "x".into()),
        ("RESTIC_CACHE_DIR", "cache".into()),
    ];
    fleet.sh("restic -r srv/restic init; restic -r srv/restic backup srv/work");
    transcribe(&fleet, include_str!("../../docs/repositories.md"));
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
            "package=$({ROOT}/packaging/build-deb $HOLDFAST); dpkg-deb -x $package root; dpkg-deb -e $package scripts
            test -x scripts/prerm; sh -n scripts/prerm; root/usr/bin/holdfast demo file"
        ))
        .says("all bytes match");
    // The units are checked as if the package were installed, in a mount namespace of their own.
    let verified = fleet.sh("unshare -m sh -ec 'mount -t overlay overlay -o \
                             lowerdir=root/usr/bin:/usr/bin /usr/bin
        systemd-analyze --man=no verify root/usr/lib/systemd/system/*.service'");
    assert_eq!(verified.err, "");

    // `mail` needs a setgid program, and a repair must write wherever an export is.
    let verdict = |unit: &str, setting: &str| {
        let checks = fleet.sh(&format!("systemd-analyze security --offline=true --json=short root/usr/lib/systemd/system/{unit}.service")).json();
        list(&checks)
            .iter()
            .find(|check| check["name"] == setting)
            .unwrap()
            .clone()
    };
    for implies_no_new_privileges in [
        "NoNewPrivileges=",
        "PrivateDevices=",
        "RestrictAddressFamilies=~…",
    ] {
        assert_eq!(verdict("holdfast", implies_no_new_privileges)["set"], false);
    }
    assert!(
        verdict("holdfast-node", "ProtectSystem=")["description"]
            .as_str()
            .unwrap()
            .contains("very limited")
    );
}
