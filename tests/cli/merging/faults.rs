//! A merge that is killed, overtaken or cheated loses nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::Signal;
use wire::Request;

use super::{Nights, archive};
use crate::harness::*;

fn is_an_upload(request: &Request) -> bool {
    matches!(request, Request::Upload(_) | Request::Resume(_))
}

/// Not the challenges, which are all alike.
fn is_a_step(request: &Request) -> bool {
    is_an_upload(request)
        || matches!(
            request,
            Request::Commit | Request::AddRecord { .. } | Request::Delete { .. }
        )
}

/// Kills a repair at one in every `stride` of its steps, each time from the same beginning.
fn survives_a_kill_at_steps(stride: usize) {
    let mut fleet = Fleet::in_memory(2);
    fleet.configure("lambda = 0.01");
    let nights = Nights::six(&fleet, "");
    fleet.ok("rm tree --keep 5");
    nights.assert_whole(&fleet, 2..=6);
    let mut nights = nights;
    nights.pass(&fleet, 30_000, "");
    fleet.sh("mkdir saved; cp -a a b home saved");

    // Before and after each of an upload, its commit, a record and twelve deletions.
    for step in (0..30).step_by(stride) {
        for node in ["a", "b"] {
            fleet.kill(node);
            fleet.sh(&format!("rm -r {node}; cp -a saved/{node} ."));
            fleet.start(node, "");
        }
        fleet.sh("rm -rf home home-again; cp -a saved/home .");
        fleet.home = "home".into();

        let relay = Relay::before(&fleet, "b");
        let seen = AtomicU64::new(0);
        let is_it =
            move |request: &Request, _| is_a_step(request) && seen.fetch_add(1, Relaxed) == step;
        relay.overtake(&mut fleet.command("repair"), is_it, |repair| {
            repair.signal(Signal::KILL)
        });

        // The same catalog goes on after some, and a new one after the others.
        if step % 3 != 1 {
            fleet.recover();
        }
        nights.assert_whole(&fleet, 2..=7);

        fleet.ok("repair");
        fleet.ok("audit");
        assert_eq!(fleet.replicas("a").len(), 1, "step {step}");
        assert_eq!(fleet.replicas("b").len(), 1, "step {step}");
        nights.assert_whole(&fleet, 2..=7);
    }
}

#[test]
#[ignore = "takes a minute"]
fn a_merge_is_killed_at_every_step() {
    survives_a_kill_at_steps(1);
}

#[test]
fn a_merge_is_killed_at_some_steps() {
    survives_a_kill_at_steps(13);
}

#[test]
fn an_upload_that_is_cut_short_goes_on_where_it_was() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/stays"), 12 * MIB);
    let mut nights = Nights::default();
    nights.pass(&fleet, 6 * MIB, "--on a");
    nights.pass(&fleet, 1000, "");
    fleet.ok("rm tree --keep 1");

    let relay = Relay::before(&fleet, "a");
    let has_arrived = || bytes_below(&fleet.path("a/incoming")) > 8 * MIB;
    relay.kill_after(&mut fleet.command("repair"), 10, has_arrived);
    assert_eq!(fleet.status()["unfinished"], serde_json::json!([]));

    let parcels = relay.count_parcels(|| drop(fleet.ok("repair")));
    assert!((1..9).contains(&parcels), "{parcels}");
    assert!(bytes_below(&fleet.path("a")) < 15 * MIB);
    nights.assert_whole(&fleet, [2]);
}

#[test]
fn a_version_that_is_stored_during_a_merge_is_served_by_it() {
    let mut fleet = Fleet::new(1);
    let mut nights = Nights::six(&fleet, "--on a");
    fleet.new_home("other", &fleet.tickets());

    let relay = Relay::before(&fleet, "a");
    let is_it = |request: &Request, _| is_an_upload(request);
    let merge = relay.overtake(&mut fleet.command("repair"), is_it, |_| {
        nights.pass(&fleet, 30_000, "--home other");
    });
    merge.exits(0);
    fleet.ok("repair");
    assert_eq!(fleet.replicas("a").len(), 3);

    // Only its index shows a new catalog that the merged volume is enough for it.
    fleet.recover();
    nights.assert_whole(&fleet, 1..=7);
    fleet.ok("audit");
    fleet.ok("rm tree --keep 1");
    nights.assert_whole(&fleet, [7]);
}

#[test]
fn a_put_and_a_get_that_a_merge_overtakes_still_succeed() {
    let fleet = Fleet::new(1);
    let mut nights = Nights::six(&fleet, "--on a");
    let relay = Relay::before(&fleet, "a");
    let merge = |_: &mut Process| drop(fleet.ok("repair").says("merged"));

    let put = relay.overtake(
        &mut fleet.command("put tree --name tree"),
        |request, _| is_an_upload(request),
        merge,
    );
    put.exits(0);
    nights.0.insert(7, contents(&fleet.path("tree")));
    (0..5).for_each(|_| drop(nights.pass(&fleet, 30_000, "")));

    let reads = AtomicU64::new(0);
    let is_it = move |request: &Request, moment| {
        matches!(request, Request::Read { .. })
            && moment == Moment::Before
            && reads.fetch_add(1, Relaxed) == 2
    };
    relay
        .overtake(&mut fleet.command("get tree late"), is_it, merge)
        .exits(0);
    assert_eq!(contents(&fleet.path("late")), nights.0[&12]);
    fleet.ok("audit");
    nights.assert_whole(&fleet, 1..=12);
}

#[test]
#[ignore = "takes half a minute or more"]
fn nothing_goes_unless_the_new_volume_is_certified_everywhere() {
    let mut fleet = Fleet::new(2);
    let nights = Nights::six(&fleet, "");
    let old = fleet.replicas("b");

    let relay = Relay::before(&fleet, "b");
    let is_it =
        |request: &Request, moment| matches!(request, Request::Commit) && moment == Moment::After;
    let repair = relay.overtake(&mut fleet.command("repair"), is_it, |_| {
        let new = fleet
            .replicas("b")
            .into_iter()
            .find(|replica| !old.contains(replica));
        rot(&new.unwrap(), 0.5);
    });
    repair.says("the new replica on \"b\" was not certified");
    assert_eq!(fleet.replicas("b"), old);
    nights.assert_whole(&fleet, 1..=6);

    fleet.kill("b");
    fleet
        .run("repair")
        .says("left unmerged, since node \"b\" is away");
    assert_eq!(archive(&fleet)["volumes"], 12);
}

/// Holds up the upload of a merge while `meanwhile` runs.
fn merge_around(fleet: &Fleet, meanwhile: impl FnOnce()) -> Relay {
    let relay = Relay::before(fleet, "a");
    let is_it = |request: &Request, _| is_an_upload(request);
    relay
        .overtake(&mut fleet.command("repair"), is_it, |_| meanwhile())
        .exits(0)
        .says("merged");
    relay
}

#[test]
fn catalogs_that_missed_the_end_of_a_merge_raise_no_alarm() {
    let mut fleet = Fleet::new(1);
    let mut nights = Nights::six(&fleet, "--on a");
    fleet.sh("cp -a home before");

    let _relay = merge_around(&fleet, || {
        fleet.sh("cp -a home during");
        nights.pass(&fleet, 30_000, "");
    });

    for home in ["during", "before"] {
        fleet.home = home.into();
        fleet.ok("repair");
        fleet.ok("audit");
        nights.assert_whole(&fleet, 1..=7);
        assert!(!fleet.ok("events").out.contains("lost"), "{home}");
    }
}

#[test]
fn two_homes_do_not_pile_up_merges_while_nothing_can_be_freed() {
    let mut fleet = Fleet::new(2);
    Nights::six(&fleet, "--on a");
    fleet.ok("put tree --name elsewhere --on b");
    fleet.new_home("other", &fleet.tickets());
    fleet.kill("b");

    fleet
        .run("repair tree")
        .says("merged 12 volumes")
        .says("more is freed later");
    fleet
        .run_in("other", "repair tree")
        .says("left unmerged, since node \"b\" is away");
    assert_eq!(fleet.replicas("a").len(), 13);
}

#[test]
fn a_home_merges_on_after_another_has_merged_its_long_indexes() {
    let fleet = Fleet::in_memory(1);
    for number in 0..1500 {
        noise(&fleet.path(format!("tree/{number:0>120}")), 1);
    }
    let mut nights = Nights::six(&fleet, "--on a");
    fleet.new_home("other", &fleet.tickets());
    fleet.run_in("other", "repair").exits(0).says("merged");

    // A large file draws the merged volume into the next merge.
    (0..5).for_each(|_| drop(nights.pass(&fleet, 2 * MIB, "")));
    fleet.ok("repair").says("merged 11 volumes");
    nights.assert_whole(&fleet, 1..=11);
}

#[test]
fn the_room_of_a_removed_version_comes_back_only_on_this_catalogs_word() {
    let mut fleet = Fleet::new(1);
    let mut nights = Nights::default();
    (0..6).for_each(|_| drop(nights.pass(&fleet, 300_000, "--on a")));
    fleet.ok("repair");
    (2..=6).for_each(|version| drop(fleet.ok(&format!("rm tree --version {version}"))));

    fleet.recover();
    fleet
        .ok("repair")
        .says("they hold 5 versions that another catalog removed");
    fleet.ok("get tree hidden --version 4");

    (2..=6).for_each(|version| drop(fleet.ok(&format!("rm tree --version {version}"))));
    fleet.ok("repair").says("rewrote it");
    assert!(bytes_below(&fleet.path("a")) < MIB);
    nights.assert_whole(&fleet, [1]);
}
