//! A long read takes every sound replica at once.

use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use por::Geometry;
use wire::{Reason, Request};

use crate::harness::*;
use crate::layouts::forge;

const NODES: [&str; 3] = ["a", "b", "c"];

fn is_a_read(request: &Request) -> bool {
    matches!(request, Request::Read { .. })
}

fn damaged_nodes(fleet: &Fleet) -> Vec<String> {
    let status = fleet.status();
    let damaged = list(&status["replicas"])
        .iter()
        .filter(|replica| replica["damaged"] == true);
    damaged
        .map(|replica| replica["node"].as_str().unwrap().into())
        .collect()
}

fn largest_replica(fleet: &Fleet, node: &str) -> std::path::PathBuf {
    fleet
        .replicas(node)
        .into_iter()
        .max_by_key(|replica| bytes_below(replica))
        .unwrap()
}

/// The others are held back until the `first` has delivered, and is asked for more than its first two parcels.
fn let_go_first(fleet: &Fleet, first: &str) -> [Relay; 3] {
    let reads = Arc::new((Mutex::new(0), Condvar::new()));
    NODES.map(|node| {
        let relay = Relay::before(fleet, node);
        let reads = reads.clone();
        let is_first = node == first;
        relay.set(move |request, moment| {
            let (count, changed) = &*reads;
            if is_a_read(request) && matches!(moment, Moment::Before) {
                let mut count = count.lock().unwrap();
                *count += u32::from(is_first);
                changed.notify_all();
                drop(
                    changed.wait_timeout_while(count, Duration::from_secs(10), |count| {
                        !is_first && *count < 3
                    }),
                );
            }
            Verdict::Pass
        });
        relay
    })
}

#[test]
fn every_node_is_read_and_only_in_the_stored_order_of_its_data() {
    for flags in ["--copies 3", "--spread 2/3", "--spread 2/3 --scheme bjo"] {
        let fleet = Fleet::in_memory(3);
        fleet.store("file", 24 * MIB, flags);

        let watched = NODES.map(|node| {
            let relay = Relay::before(&fleet, node);
            let reads = Arc::new(Mutex::new(Vec::new()));
            let noted = reads.clone();
            relay.set(move |request, _| {
                if let Request::Read { target, ranges, .. } = request {
                    let is_data = ranges
                        .iter()
                        .all(|range| u64::from(range.0) < u64::from(target.shape.data_blocks));
                    noted.lock().unwrap().push(is_data && ranges.is_sorted());
                }
                Verdict::Pass
            });
            (relay, reads)
        });

        fleet.restores("file", "");
        for (_, reads) in &watched {
            let in_order = reads.lock().unwrap();
            assert!(
                !in_order.is_empty() && !in_order.contains(&false),
                "{flags}: {in_order:?}"
            );
        }
    }
}

#[test]
fn bad_blocks_are_blamed_on_the_node_that_sent_them_and_on_no_other() {
    for flags in [
        "--copies 3",
        "--copies 3 --scheme bjo",
        "--spread 2/3",
        "--spread 2/3 --scheme bjo",
    ] {
        let fleet = Fleet::in_memory(3);
        fleet.store("file", 24 * MIB, flags);
        fleet.ok("audit");

        // One block of each parcel, whichever that node is asked for.
        let data_blocks = if flags.contains("spread") { 3072 } else { 6144 };
        damage(&largest_replica(&fleet, "b"), (7..data_blocks).step_by(256));

        let _relays = let_go_first(&fleet, "b");
        fleet.restores("file", "");
        assert_eq!(damaged_nodes(&fleet), ["b"], "{flags}");
    }
}

#[test]
fn so_are_wrong_blocks_with_valid_tags() {
    let fleet = Fleet::in_memory(3);
    fleet.store("file", 24 * MIB, "--copies 3");
    fleet.ok("audit");

    let replica = largest_replica(&fleet, "b");
    for parcel in 0..24 {
        let block = 256 * parcel + 7;
        forge(
            &fleet,
            &replica,
            Geometry::new(24 * MIB),
            parcel,
            block..block + 1,
        );
    }

    let _relays = let_go_first(&fleet, "b");
    fleet.restores("file", "");

    let status = fleet.status();
    let blamed = list(&status["replicas"])
        .iter()
        .filter(|replica| replica["damaged"] == true || replica["state"] == "failed");
    assert_eq!(
        Vec::from_iter(blamed.map(|replica| &replica["node"])),
        ["b"]
    );
}

#[test]
fn a_node_that_stops_serving_holds_up_nothing_and_is_not_called_damaged() {
    let fleet = Fleet::in_memory(3);
    fleet.store("file", 24 * MIB, "--copies 3");
    let relay = Relay::before(&fleet, "a");
    relay.set(|request, _| {
        if is_a_read(request) {
            Verdict::Deny(Reason::Busy)
        } else {
            Verdict::Pass
        }
    });

    assert_eq!(fleet.restores("file", "")["method"], "download");
    assert!(damaged_nodes(&fleet).is_empty());
}

#[test]
fn a_folder_without_tags_blames_whichever_node_has_spoiled_it() {
    for spoiled in ["a", "b"] {
        let fleet = Fleet::in_memory(2);
        (0..3).for_each(|file| noise(&fleet.path(format!("tree/{file}")), 8 * MIB));
        fleet.ok("put tree --name tree --scheme bjo --on a,b");
        fleet.ok("audit");
        damage(&largest_replica(&fleet, spoiled), (7..6144).step_by(256));

        fleet.restores("tree", "");
        assert_eq!(damaged_nodes(&fleet), [spoiled]);
    }
}

#[test]
fn a_share_without_tags_is_blamed_though_the_others_then_suffice() {
    let fleet = Fleet::in_memory(3);
    fleet.store("file", 24 * MIB + 5, "--spread 2/3 --scheme bjo");
    let status = fleet.json("audit");

    // The last share is never read in turn.
    let mut replicas = list(&status["replicas"]).iter();
    let last = replicas.find(|replica| replica["share"] == 2).unwrap();
    let node = last["node"].as_str().unwrap();
    damage(&largest_replica(&fleet, node), (0..3072).step_by(16));

    let _relays = let_go_first(&fleet, node);
    fleet.restores("file", "");
    assert_eq!(damaged_nodes(&fleet), [node]);
}

#[test]
fn nodes_that_withhold_too_much_side_by_side_get_a_new_layout() {
    let fleet = Fleet::in_memory(2);
    fleet.store("file", 24 * MIB, "--on a,b");
    fleet.ok("audit");
    let old = ["a", "b"].map(|node| largest_replica(&fleet, node));

    // They withhold it only for this one read.
    let withhold = || old.iter().for_each(|replica| damage(replica, 0..560));
    withhold();
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    withhold();

    fleet.ok("repair").says("new layout");
    assert!(old.iter().all(|replica| !replica.exists()));
    fleet.restores("file", "");
}
