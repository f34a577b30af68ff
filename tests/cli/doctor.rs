//! `doctor`.

use std::sync::atomic::Ordering::Relaxed;

use crate::harness::*;
use crate::monitoring::Receiver;

/// The checks that have found a problem.
#[track_caller]
fn problems(ran: Ran) -> Vec<String> {
    let report = ran.exits(4).json();
    let problems = list(&report["findings"])
        .iter()
        .filter(|finding| finding["level"] == "problem");
    let with_a_hint = problems.inspect(|finding| assert!(finding["hint"].is_string()));
    with_a_hint
        .map(|finding| finding["check"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_sound_deployment_passes_and_each_fault_is_a_problem_with_a_hint() {
    let mut fleet = Fleet::new(2);
    let receiver = Receiver::default();
    let url = receiver.listen();
    let alerts =
        format!("deadline = '2s'\n[alerts]\nwebhook = '{url}/t0ken'\nheartbeat = '{url}/beat'");
    fleet.configure(&alerts);
    fleet.sh("$HOLDFAST node add disk $PWD/disk");

    fleet.ok("doctor").says("0 problems").says("runs version");
    assert_eq!(receiver.bodies("/t0ken")[0]["kind"], "test");
    assert!(receiver.bodies("/beat").is_empty());
    assert_eq!(fleet.sh("find a/records disk/records -type f").out, "");

    fleet.kill("b");
    receiver.broken.store(true, Relaxed);
    fleet.configure(&format!("spool = 'nowhere'\n{alerts}"));
    fleet.sh("chmod 644 home/key; mv disk unplugged; rm -r a/records; touch a/records");
    let ran = fleet.run("doctor --json");
    assert!(!ran.out.contains("t0ken"));
    assert_eq!(
        problems(ran),
        ["key", "spool", "rights", "node", "node", "alerts"]
    );

    fleet.configure("perod = 1");
    assert_eq!(problems(fleet.run("doctor --json")), ["key", "settings"]);
}

#[test]
fn a_node_of_the_first_release_is_only_a_warning() {
    let fleet = Fleet::new(1);
    let relay = Relay::before(&fleet, "a");
    relay.set(first_release);
    fleet.ok("doctor").says("too old");
}

#[test]
#[ignore = "needs faketime"]
fn a_wrong_clock_is_a_problem() {
    let fleet = Fleet::new(1);
    let ran = Ran::from(
        fleet
            .program("faketime")
            .args(["-f", "+1h", BINARY, "doctor", "--json"]),
    );
    assert_eq!(problems(ran.says("behind the clock here")), ["clock"]);
}

#[test]
fn files_that_a_node_may_not_read_are_called_that() {
    let mut fleet = Fleet::new(0);
    noise(&fleet.path("repo/pack"), 5000);
    fleet.sh("mkdir mirror; cp -a repo mirror/");
    unreadable(&fleet.path("mirror/repo/pack"));
    fleet.add("a", "--export mirror=mirror");

    let ran = fleet
        .run("adopt repo --name repo --at a:mirror/repo")
        .exits(4)
        .says("permission denied");
    assert!(!ran.err.contains("storage is unavailable"));
    assert_eq!(
        problems(fleet.run("doctor --json").says("their own user")),
        ["rights"]
    );
}
