//! Trouble that may pass is waited out, and is no evidence meanwhile.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::Signal;
use wire::{Reason, Request};

use crate::harness::*;

fn patient(nodes: usize) -> Fleet {
    let mut fleet = Fleet::new(nodes);
    fleet.environment.push(("HOLDFAST_PATIENCE", "5m".into()));
    fleet
}

/// Gives the `verdict` on the requests that `is_it`, with these numbers among them.
fn on_some(
    numbers: std::ops::Range<u64>,
    is_it: fn(&Request, Moment) -> bool,
    verdict: Verdict,
) -> impl Fn(&Request, Moment) -> Verdict + Send + Sync {
    let count = AtomicU64::new(0);
    move |request, moment| {
        let is_hit = is_it(request, moment) && numbers.contains(&count.fetch_add(1, Relaxed));
        if is_hit { verdict } else { Verdict::Pass }
    }
}

fn is_a_parcel(request: &Request, _: Moment) -> bool {
    *request == Request::Parcel
}

#[test]
fn a_put_outlives_a_restart_of_its_only_node() {
    let mut fleet = patient(1);
    noise(&fleet.path("file"), 12 * MIB);
    let mut put = fleet.spawn("put file --name file --on a --bandwidth 6MB/s");
    put.until(|| bytes_below(&fleet.path("a/incoming")) > 3 * MIB);

    let mut node = fleet.nodes.get_mut("a").unwrap().process.take().unwrap();
    node.signal(Signal::TERM);
    node.finish();
    put.wait_for("waiting up to");
    fleet.start("a", "");

    assert_eq!(put.finish(), Some(0), "{:?}", put.said);
    assert!(
        fs::read(fleet.replica("a").join("manifest-0"))
            .unwrap()
            .starts_with(b"HFM3")
    );
    fleet.restores("file", "");
}

#[test]
fn a_link_that_drops_costs_no_copy_in_a_put_or_a_repair() {
    let fleet = patient(2);
    let relay = Relay::before(&fleet, "b");
    relay.set(on_some(4..5, is_a_parcel, Verdict::HangUp));
    fleet.store("file", 8 * MIB, "");

    fs::remove_dir_all(fleet.replica("b")).unwrap();
    fleet.run("audit").exits(3);
    relay.set(on_some(4..5, is_a_parcel, Verdict::HangUp));
    assert!(all_safe(&fleet.json("repair")));
    assert_eq!(fleet.restores("file", "--from b")["method"], "download");
}

#[test]
fn a_commit_whose_reply_was_lost_is_not_made_twice() {
    for bytes in [1000, 5 * MIB] {
        let fleet = patient(1);
        let relay = Relay::before(&fleet, "a");
        let is_done =
            |request: &Request, moment| *request == Request::Commit && moment == Moment::After;
        relay.set(on_some(0..1, is_done, Verdict::HangUp));

        fleet.store("file", bytes, "--on a");
        assert_eq!(fleet.replicas("a").len(), 1);
        fleet.ok("audit");
    }
}

#[test]
fn another_node_is_used_at_once_and_a_full_one_is_not_waited_for() {
    let mut fleet = patient(2);
    let relay = Relay::before(&fleet, "a");
    relay.cut();
    noise(&fleet.path("file"), MIB);
    let put = fleet.ok("put file --name file --copies 1");
    assert!(
        put.out.contains("on b") && !put.err.contains("waiting"),
        "{put:?}"
    );

    fleet.add("c", "--quota 100KB");
    let put = fleet
        .run("put file --name other --on c")
        .exits(1)
        .says("is full");
    assert!(!put.err.contains("waiting"), "{put:?}");
}

#[test]
fn the_wait_ends_when_its_time_is_up() {
    let fleet = patient(1);
    fleet.store("file", 1000, "--on a");
    let relay = Relay::before(&fleet, "a");
    relay.cut();

    fleet
        .run("get file out --patience 1s")
        .exits(4)
        .says("waiting up to 1s for node \"a\"");
    fleet
        .run("put file --name other --on a --patience 1s")
        .exits(1)
        .says("nothing was stored");
    assert!(!fleet.run("audit").exits(4).err.contains("waiting"));
}

#[test]
fn a_node_that_serves_nothing_for_a_while_is_waited_for_and_not_extracted_from() {
    let fleet = patient(1);
    fleet.store("file", MIB, "--on a");
    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| match request {
        Request::Read { .. } | Request::Challenge { .. } => Verdict::Deny(Reason::Unavailable),
        _ => Verdict::Pass,
    });

    let mut get = fleet.spawn("get file out");
    get.wait_for("waiting up to");
    relay.mend();
    assert!(get.wait_for("restored").ends_with("by download"));
    assert_eq!(fleet.status()["replicas"][0]["failures"], 0);
}

#[test]
fn a_read_that_fails_once_costs_one_challenge() {
    let fleet = patient(1);
    fleet.store("file", MIB, "--on a");
    let relay = Relay::before(&fleet, "a");

    let challenges = Arc::new(AtomicU64::new(0));
    let counter = challenges.clone();
    let is_a_read = |request: &Request, _| matches!(request, Request::Read { .. });
    let fails_once = on_some(0..1, is_a_read, Verdict::Deny(Reason::Unavailable));
    relay.set(move |request, moment| {
        if matches!(request, Request::Challenge { .. }) && moment == Moment::Before {
            counter.fetch_add(1, Relaxed);
        }
        fails_once(request, moment)
    });

    assert_eq!(fleet.restores("file", "")["method"], "download");
    assert_eq!(challenges.load(Relaxed), 1);
}

#[test]
fn a_node_that_answers_challenges_and_puts_off_every_read_is_extracted_from() {
    let fleet = patient(1);
    fleet.store("file", MIB, "--on a");
    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| match request {
        Request::Read { .. } => Verdict::Deny(Reason::Busy),
        _ => Verdict::Pass,
    });
    assert_eq!(fleet.restores("file", "")["method"], "extract");
}

#[test]
fn a_get_that_was_killed_goes_on_and_fetches_no_file_that_is_right() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/large"), 24 * MIB);
    noise(&fleet.path("tree/small"), 1000);
    fleet.ok("put tree --name tree --on a");

    let mut get = fleet.spawn("get tree out --bandwidth 8MB/s");
    let allocated = |file: &fs::Metadata| std::os::unix::fs::MetadataExt::blocks(file) * 512;
    get.until(|| {
        walk(&fleet.path("out"))
            .values()
            .map(allocated)
            .sum::<u64>()
            > 12 * MIB
    });
    drop(get);
    assert!(!fleet.path("out/large").exists());
    assert!(traffic(&fleet.json("get tree out")) < 17 * MIB);
    assert_eq!(contents(&fleet.path("out")), contents(&fleet.path("tree")));

    // Its length and its time are as they were.
    flip(&fleet.path("out/small"), 5);
    fleet.sh("touch -r tree/small out/small");
    assert!(traffic(&fleet.json("get tree out --overwrite")) < MIB);
    assert_eq!(contents(&fleet.path("out")), contents(&fleet.path("tree")));
}
