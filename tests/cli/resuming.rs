//! A put that was interrupted goes on where it stopped.

use std::fs;
use std::path::PathBuf;

use serde_json::json;
use wire::{Reason, Request};

use crate::harness::*;

const PUT: &str = "put file --name file --on a";

fn with_a_file(bytes: u64) -> (Fleet, Relay) {
    let fleet = Fleet::new(1);
    noise(&fleet.path("file"), bytes);
    let relay = Relay::before(&fleet, "a");
    (fleet, relay)
}

/// The folder of the only unfinished upload on node a.
fn partial(fleet: &Fleet) -> PathBuf {
    let mut all = children(&fleet.path("a/incoming"));
    assert_eq!(all.len(), 1);
    all.remove(0)
}

/// Kills a command once node a has so many `parcels` of one upload, each of 1 MiB.
fn kill_after(fleet: &Fleet, relay: &Relay, command: &str, parcels: u64) {
    let is_kept = || bytes_below(&fleet.path("a/incoming")) >= parcels * MIB;
    relay.kill_after(&mut fleet.command(command), parcels, is_kept);
}

/// A put that was killed as it committed gives its version a small volume of its own.
fn largest(fleet: &Fleet) -> PathBuf {
    let replicas = fleet.replicas("a").into_iter();
    replicas.max_by_key(|replica| blocks(replica)).unwrap()
}

fn magic(replica: &std::path::Path) -> Vec<u8> {
    fs::read(replica.join("manifest-0")).unwrap()[..4].to_vec()
}

fn goes_on_under(scheme: &str) {
    let (mut fleet, relay) = with_a_file(6 * MIB);
    fleet.configure("answers = 1\nlambda = 0.01");
    let put = format!("{PUT} --scheme {scheme}");
    let whole = relay.count_parcels(|| drop(fleet.ok(&put)));
    fleet.ok("rm file");

    kill_after(&fleet, &relay, &put, 4);
    assert_eq!(
        relay.count_parcels(|| drop(fleet.ok(&put))),
        whole - 4,
        "{scheme}"
    );
    assert_eq!(magic(&largest(&fleet)), b"HFM3");
    assert_eq!(bytes_below(&fleet.path("a/incoming")), 0);

    fleet.ok("audit");
    assert_eq!(fleet.restores("file", "")["method"], "download");
    fleet.recover();
    assert_eq!(fleet.restores("file", "")["method"], "download");
}

#[test]
fn it_goes_on_inside_a_volume_under_tagged_schemes() {
    ["sw", "fountain", "sw-public", "sw-unconditional"]
        .into_iter()
        .for_each(goes_on_under);
}

#[test]
fn it_goes_on_inside_a_volume_under_precomputed_schemes() {
    ["bjo", "sentinel"].into_iter().for_each(goes_on_under);
}

#[test]
fn it_goes_on_again_and_again_also_within_the_parity_and_the_replica_can_be_mended() {
    let (fleet, relay) = with_a_file(16 * MIB);
    let mut kept = 0;
    for parcels in [3, 7, 7] {
        kept += parcels;
        let is_kept = || bytes_below(&fleet.path("a/incoming")) >= kept * MIB;
        relay.kill_after(&mut fleet.command(PUT), parcels, is_kept);
    }
    assert_eq!(relay.count_parcels(|| drop(fleet.ok(PUT))), 2);

    damage(&largest(&fleet), [5, 1000, 3000, 4500]);
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    fleet.ok("repair").says("patched 4 blocks");
    assert_eq!(fleet.restores("file", "")["method"], "download");
}

#[test]
fn a_third_party_audits_a_replica_that_was_resumed() {
    let (fleet, relay) = with_a_file(4 * MIB);
    let put = format!("{PUT} --scheme sw-public");
    kill_after(&fleet, &relay, &put, 2);
    fleet.ok(&put);

    fleet.ok("grant file grant");
    fleet
        .run_in(
            "guest",
            &format!("audit --grant grant --owner {}", fleet.owner),
        )
        .exits(0);
}

/// The blocks of a part that are the same before and after.
fn unchanged(before: &[u8], after: &[u8], block_bytes: usize) -> Vec<usize> {
    let pairs = before.chunks(block_bytes).zip(after.chunks(block_bytes));
    let same = pairs
        .enumerate()
        .filter(|(_, (before, after))| before == after);
    same.map(|(block, _)| block).collect()
}

#[test]
fn what_follows_a_change_in_the_source_or_on_the_node_is_sent_under_a_new_key_stream() {
    for changes_the_source in [true, false] {
        let (fleet, relay) = with_a_file(6 * MIB);
        kill_after(&fleet, &relay, PUT, 4);
        let data = partial(&fleet).join("data");
        let seen = fs::read(&data).unwrap();

        let changed = if changes_the_source {
            fleet.path("file")
        } else {
            data
        };
        flip(&changed, 2 * MIB + 77);
        fleet.ok(PUT);

        let stored = fs::read(largest(&fleet).join("data")).unwrap();
        assert_eq!(
            unchanged(&seen, &stored, BLOCK as usize),
            Vec::from_iter(0..512)
        );
        assert_eq!(fleet.restores("file", "")["method"], "download");
    }
}

#[test]
fn a_mirrors_tags_go_on_too_and_under_new_pads() {
    let mut fleet = Fleet::new(0);
    noise(&fleet.path("repo/pack"), 30 * MIB);
    fleet.sh("cp -a repo mirror");
    fleet.add("a", "--export mirror=mirror");
    let relay = Relay::before(&fleet, "a");
    let adopt = "adopt repo --name repo --at a:mirror";

    let is_kept = || bytes_below(&fleet.path("a/incoming")) >= 20 * 256 * 16;
    relay.kill_after(&mut fleet.command(adopt), 20, is_kept);
    let kept = partial(&fleet);
    let seen = fs::read(kept.join("tags")).unwrap();
    flip(&kept.join("tags"), 10 * 256 * 16);
    fleet.ok(adopt);

    // A mirror's blocks are not encrypted, so only a new pad gives one a new tag.
    let replica = fleet
        .path("a/replicas")
        .join(&fleet.owner)
        .join(kept.extension().unwrap());
    let stored = fs::read(replica.join("tags")).unwrap();
    assert_eq!(unchanged(&seen, &stored, 16), Vec::from_iter(0..2560));
    assert!(all_safe(&fleet.json("audit")));
}

#[test]
fn random_pads_in_the_catalog_file_are_drawn_anew() {
    let (fleet, relay) = with_a_file(6 * MIB);
    let put = format!("{PUT} --scheme sw-unconditional");
    let pads = |query: &str| -> Vec<u8> {
        let catalog = rusqlite::Connection::open(fleet.path("home/catalog.db")).unwrap();
        let secret: Vec<u8> = catalog.query_row(query, [], |row| row.get(0)).unwrap();
        secret[BLOCK as usize..].to_vec()
    };

    kill_after(&fleet, &relay, &put, 4);
    let before = pads("SELECT secret FROM partials");
    fleet.ok(&put);
    assert_eq!(
        unchanged(&before, &pads("SELECT prints FROM answers"), 16),
        Vec::from_iter(0..1024)
    );
}

#[test]
fn a_file_that_has_grown_or_a_stream_keeps_its_beginning() {
    let (fleet, relay) = with_a_file(6 * MIB);
    kill_after(&fleet, &relay, PUT, 4);

    noise(&fleet.path("more"), MIB);
    let piped = "cat more >> file; $HOLDFAST put - --name file --on a < file";
    assert_eq!(relay.count_parcels(|| drop(fleet.sh(piped))), 3 + 2);
    fleet.restores("file", "");
}

#[test]
fn a_folder_keeps_its_whole_volumes_but_for_one_that_was_lost() {
    let fleet = Fleet::new(1);
    fleet.configure("pack_size = '100KB'");
    (10..30).for_each(|number| noise(&fleet.path(format!("tree/{number}")), 50_000));
    let relay = Relay::before(&fleet, "a");
    let put = "put tree --name tree --on a";

    // Each volume of two files is one parcel of data and one of parity.
    relay.kill_after(&mut fleet.command(put), 12, || true);
    let unfinished = &fleet.status()["unfinished"][0];
    assert_eq!(
        [&unfinished["archive"], &unfinished["whole_replicas"]],
        [&json!("tree"), &json!(6)]
    );
    fleet
        .run("status")
        .says("a put of \"tree\" was interrupted");
    fleet.ok("repair");

    fs::remove_dir_all(&fleet.replicas("a")[0]).unwrap();
    let new_bytes = fleet.json(put)["new_bytes"].as_u64().unwrap();
    assert_eq!(new_bytes / 100_000, 5);
    fleet.restores("tree", "");
    assert_eq!(fleet.status()["unfinished"], json!([]));
    assert_eq!(fleet.replicas("a").len(), 11);
}

#[test]
fn the_shares_that_were_placed_stay_and_the_version_is_found_again() {
    let mut fleet = Fleet::new(2);
    // The node with the least room gets the last share.
    fleet.add("c", "--quota 20MB");
    noise(&fleet.path("file"), 10 * MIB);
    let relay = Relay::before(&fleet, "c");
    let put = "put file --name file --spread 2/3";

    let is_kept = || bytes_below(&fleet.path("c/incoming")) >= 3 * MIB;
    relay.kill_after(&mut fleet.command(put), 3, is_kept);
    let placed = largest(&fleet);
    assert!(traffic(&fleet.json(put)) < 5 * MIB);
    assert!(placed.exists() && all_safe(&fleet.json("audit")));

    fleet.recover();
    fs::remove_dir_all(placed).unwrap();
    fleet.restores("file", "");
}

#[test]
fn leftovers_go_with_rm_or_with_time_and_give_way_on_a_full_node() {
    let (mut fleet, relay) = with_a_file(6 * MIB);
    let kept = |fleet: &Fleet| bytes_below(&fleet.path("a/incoming"));

    kill_after(&fleet, &relay, PUT, 4);
    fleet.ok("rm file");
    assert_eq!(
        (kept(&fleet), &fleet.status()["unfinished"]),
        (0, &json!([]))
    );

    fleet.configure("keep_unfinished = '0'");
    kill_after(&fleet, &relay, PUT, 4);
    fleet.ok("repair");
    assert_eq!(kept(&fleet), 0);

    fleet.configure("");
    kill_after(&fleet, &relay, PUT, 4);
    fleet.start("a", "--quota 9MiB");
    fleet.ok(&format!("node set-address a {}", fleet.nodes["a"].address));
    fleet.store("small", MIB, "--on a");
    assert!(kept(&fleet) > 0);
    fleet.store("large", 5 * MIB, "--on a");
    assert_eq!(kept(&fleet), 0);
}

#[test]
fn a_node_drops_by_itself_what_nobody_came_back_for() {
    let (mut fleet, relay) = with_a_file(6 * MIB);
    kill_after(&fleet, &relay, PUT, 4);
    fleet.kill("a");
    fleet.sh("find a/incoming -exec touch -d '31 days ago' {} +");

    fleet.start("a", "");
    let incoming = fleet.path("a/incoming");
    fleet.wait_on("a", || bytes_below(&incoming) == 0);
}

#[test]
fn a_node_of_the_first_release_is_sent_all_again() {
    let (fleet, relay) = with_a_file(6 * MIB);
    kill_after(&fleet, &relay, PUT, 4);

    relay.set(first_release);
    fleet.ok(PUT);
    assert_eq!(magic(&largest(&fleet)), b"HFM1");
    fleet.restores("file", "");
}

#[test]
fn a_put_that_ran_out_of_patience_is_kept_too() {
    let (mut fleet, relay) = with_a_file(6 * MIB);
    relay.set(|request, moment| match (request, moment) {
        (Request::Commit, Moment::Before) => Verdict::Deny(Reason::Unavailable),
        _ => Verdict::Pass,
    });
    fleet.run(PUT).exits(1).says("unavailable");
    let tags = partial(&fleet).join("tags");
    fleet.wait_on("a", || bytes_below(&tags) == (1536 + 224) * 16);

    assert_eq!(relay.count_parcels(|| drop(fleet.ok(PUT))), 0);
    fleet.restores("file", "");
}
