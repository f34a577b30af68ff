//! `run`, with nobody touching it.

use rustix::process::Signal;

use crate::harness::*;

fn challenges(status: &serde_json::Value, node: &str) -> u64 {
    named(status, "nodes", node)["challenges"].as_u64().unwrap()
}

#[test]
fn a_node_that_turns_bad_after_a_clean_history_is_condemned_and_replaced() {
    let mut fleet = Fleet::new(3);
    fleet.store("one", MIB, "--on a,b");
    fleet.store("two", MIB, "--on a --scheme bjo");
    let mut auditor = fleet.auditor("--period 1s");
    fleet.until(&mut auditor, |status| {
        all_safe(status) && challenges(status, "b") >= 5 * 21
    });
    fleet
        .replicas("a")
        .iter()
        .for_each(|replica| rot(replica, 0.03));
    fleet.start("a", "--fault lie=0.2");
    let status = fleet.until(&mut auditor, |status| {
        all_safe(status) && !holders(status).contains('a')
    });
    assert_eq!(named(&status, "nodes", "a")["state"], "failed");
    assert!(
        named(&status, "nodes", "a")["epsilon"]["estimate"]
            .as_f64()
            .unwrap()
            > 0.09
    );
    fleet.kill("a");
    fleet.restores("one", "");
    fleet.restores("two", "");
}

#[test]
fn an_honest_node_that_is_off_or_flaps_is_never_condemned() {
    let mut fleet = Fleet::new(3);
    fleet.store("file", MIB, "--on a,b");
    fleet.configure("deadline = '2s'");
    let mut auditor = fleet.auditor("--period 1s");
    for _ in 0..3 {
        fleet.until(&mut auditor, all_safe);
        fleet.nodes["a"]
            .process
            .as_ref()
            .unwrap()
            .signal(Signal::TERM);
        let status = fleet.until(&mut auditor, |status| {
            named(status, "nodes", "a")["state"] == "unreachable"
        });
        assert_eq!(status["archives"][0]["state"], "degraded");
        fleet.start("a", "");
    }
    let status = fleet.until(&mut auditor, all_safe);
    assert_eq!(
        (
            holders(&status),
            &named(&status, "nodes", "a")["failures"],
            list(&status["incidents"]).len()
        ),
        ("ab".into(), &0.into(), 0)
    );
}

#[test]
fn a_node_that_stays_away_is_replaced_after_the_grace_and_swept_on_its_return() {
    let mut fleet = Fleet::new(3);
    fleet.store("file", MIB, "--on a,b");
    fleet.configure("deadline = '2s'\ngrace = '4s'");
    fleet.kill("a");
    let mut auditor = fleet.auditor("--period 1s");
    fleet.until(&mut auditor, |status| {
        all_safe(status) && holders(status) == "bc"
    });
    fleet.start("a", "");
    auditor.until(|| fleet.replicas("a").is_empty());
    assert!(!fleet.events_on("a").contains(&"condemned".into()));
}

#[test]
fn a_round_is_spread_over_the_period_and_audit_starts_it_afresh() {
    let fleet = Fleet::new(1);
    fleet.store("file", MIB, "--on a");
    fleet.ok("audit");
    let mut auditor = fleet.auditor("--period 30s");
    let begun = challenges(
        &fleet.until(&mut auditor, |status| challenges(status, "a") > 22),
        "a",
    );
    assert!(begun < 42, "the round came all at once");
    drop(auditor);
    let before = challenges(&fleet.status(), "a");
    assert!(challenges(&fleet.json("audit"), "a") >= before + 21);
}

#[test]
fn one_auditor_at_a_time_and_it_sees_new_work_at_once() {
    let mut fleet = Fleet::new(1);
    let mut auditor = fleet.auditor("");
    fleet.run("run").exits(1).says("already running");
    noise(&fleet.path("file"), MIB);
    assert_eq!(
        fleet
            .run("put file --name file --json")
            .exits(4)
            .says("only 1 of 2 replicas")
            .json()["nodes"][0],
        "a"
    );
    fleet.add("b", "");
    let status = fleet.until(&mut auditor, |status| {
        all_safe(status) && holders(status) == "ab"
    });
    assert_eq!(list(&status["auditors"]).len(), 1);
    fleet.ok("audit");
    fleet.restores("file", "");
    fleet.ok("rm file");
    auditor.signal(Signal::TERM);
    assert_eq!(auditor.finish(), Some(0));
    assert_eq!(list(&fleet.status()["auditors"]).len(), 0);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_clock_that_jumps_by_days_condemns_nobody_and_moves_nothing() {
    let fleet = Fleet::new(3);
    fleet.store("file", MIB, "--on a,b");
    let library = fleet.sh("find /usr/lib -name libfaketimeMT.so.1").out;
    let set_clock = |offset: &str| fleet.sh(&format!("echo {offset} > next; mv next clock"));
    set_clock("+0d");
    let mut command = fleet.command("run --period 1s --grace 1h");
    command
        .env("LD_PRELOAD", library.trim())
        .env("FAKETIME_TIMESTAMP_FILE", fleet.path("clock"));
    let mut auditor = Process::spawn(
        command
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    );
    let mut days = Vec::new();
    for offset in ["+0d", "+9d", "-9d", "+0d"] {
        set_clock(offset);
        let goal = challenges(&fleet.status(), "a") + 3 * 21;
        let status = fleet.until(&mut auditor, |status| challenges(status, "a") >= goal);
        days.push(status["nodes"][0]["last_contact"].as_str().unwrap()[..10].to_owned());
    }
    assert!(
        days[1] > days[0] && days[2] < days[0],
        "the clock did not jump: {days:?}"
    );
    let status = fleet.until(&mut auditor, all_safe);
    assert_eq!(
        (holders(&status), list(&status["incidents"]).len()),
        ("ab".into(), 0)
    );
}
