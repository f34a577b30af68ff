//! Reads that show a node something about the stripes, patches that lie, and disks that move.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use por::{Geometry, Scheme};
use wire::{Id, Reason, Request};

use crate::harness::*;

/// Has a node withhold a tenth of a replica's data while `read` runs.
fn withholding(replica: &Path, read: impl FnOnce()) {
    let tenth = 0..blocks(replica) / 11;
    damage(replica, tenth.clone());
    read();
    damage(replica, tenth);
}

fn magic(replica: &Path) -> Vec<u8> {
    fs::read(replica.join("manifest-0")).unwrap()[..4].into()
}

#[test]
fn a_node_that_withheld_too_much_gets_the_volume_again_only_under_a_new_layout() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 3 * MIB, "--on a");
    let old = fleet.replica("a");
    withholding(&old, || {
        assert_eq!(fleet.restores("file", "")["method"], "decode")
    });

    // Neither good rounds nor a new catalog make up for it.
    fleet.recover();
    assert_eq!(
        fleet.run("audit --json").json()["replicas"][0]["state"],
        "failed"
    );
    assert!(all_safe(
        &fleet.ok("repair --json").says("new layout").json()
    ));
    assert_ne!(fleet.replica("a"), old);
    assert_eq!(magic(&fleet.replica("a")), b"HFM2");

    // The new volume serves for the old in every way.
    fleet.recover();
    assert_eq!(fleet.json("put file --name file --on a")["new_bytes"], 0);
    fleet.ok("rm file --keep 1");
    fleet.ok("rm file --strays");
    let data = fleet
        .replicas("a")
        .into_iter()
        .max_by_key(|replica| blocks(replica))
        .unwrap();
    withholding(&data, || drop(fleet.restores("file", "")));
    fleet.ok("repair").says("new layout");
    fleet.recover();
    fleet.restores("file", "");
    fleet.ok("rm file");
    assert_eq!(fleet.replicas("a").len(), 0);
}

#[test]
fn shares_and_untagged_replicas_get_a_new_layout_too() {
    for (flags, share) in [("--spread 2/2", 0.08), ("--on a --scheme bjo", 0.025)] {
        let fleet = Fleet::new(2);
        fleet.store("file", 4 * MIB, flags);
        let old = fleet.replica("a");
        rot(&old, share);
        fleet.restores("file", "");
        rot(&old, share);

        assert!(
            all_safe(&fleet.ok("repair --json").says("new layout").json()),
            "{flags}"
        );
        assert!(!old.exists());
        fleet.restores("file", "");
    }
}

#[test]
fn blocks_that_another_replica_served_were_not_withheld() {
    let fleet = Fleet::new(2);
    fleet.store("file", 3 * MIB, "");
    let replicas = ["a", "b"].map(|node| fleet.replica(node));
    withholding(&replicas[0], || drop(fleet.restores("file", "")));

    fleet.ok("repair").says("found no lasting damage");
    assert_eq!(["a", "b"].map(|node| fleet.replica(node)), replicas);
}

#[test]
fn a_repair_that_is_killed_while_it_makes_a_new_layout_loses_nothing() {
    type Point = fn(&Request, Moment) -> bool;
    let points: [Point; 3] = [
        |request, moment| *request == Request::Commit && moment == Moment::After,
        |request, _| matches!(request, Request::ProveManifest { .. }),
        |request, _| matches!(request, Request::Delete { .. }),
    ];
    for point in points {
        let fleet = Fleet::new(1);
        let relay = Relay::before(&fleet, "a");
        fleet.store("file", MIB, "--on a");
        let old = fleet.replica("a");
        withholding(&old, || drop(fleet.restores("file", "")));

        relay.overtake(&mut fleet.command("repair"), point, |repair| {
            repair.child.kill().unwrap()
        });
        fleet.new_home("new", &fleet.tickets()).exits(0);
        fleet.run_in("new", "get file out").exits(0);
        fleet.sh("cmp out file");

        assert!(all_safe(&fleet.json("repair")));
        assert_ne!(fleet.replica("a"), old);
    }
}

/// Adds a patch of wrong blocks with the tags that the owner's key gives them.
pub fn forge(
    fleet: &Fleet,
    replica: &Path,
    geometry: Geometry,
    number: u32,
    blocks: std::ops::Range<u32>,
) {
    let id: Id = replica
        .file_name()
        .unwrap()
        .to_str()
        .unwrap()
        .parse()
        .unwrap();
    let key = wire::keyfile::read(&fs::read(fleet.path("home/key")).unwrap()).unwrap();
    let handle = por::Replica::new(
        Scheme::SW,
        &key.derive("replica", &id.0),
        geometry,
        Vec::new(),
    );

    let mut patch = [b"HFP1", &(blocks.len() as u32).to_le_bytes()[..]].concat();
    patch.extend(blocks.clone().flat_map(u32::to_le_bytes));
    patch.extend(blocks.flat_map(|block| handle.seal(block.into(), &[7; BLOCK as usize])));
    fs::write(replica.join(format!("patch-{number}")), patch).unwrap();
}

#[test]
fn patches_with_valid_tags_destroy_nothing() {
    let geometry = Geometry::new(MIB);
    for forged in [5..6, 0..256] {
        let mut fleet = Fleet::new(0);
        ["a", "b"]
            .iter()
            .for_each(|node| fleet.add(node, "--append-only"));
        fleet.store("file", MIB, "");
        for node in ["a", "b"] {
            damage(&fleet.replica(node), [9]);
            forge(&fleet, &fleet.replica(node), geometry, 0, forged.clone());
            forge(&fleet, &fleet.replica(node), geometry, 1, 300..301);
        }

        fleet.restores("file", "");
        assert_eq!(fleet.status()["replicas"][0]["state"], "failed");
        fleet.ok("repair");
        assert_eq!(fleet.restores("file", "--from a")["method"], "download");
    }
}

#[test]
fn a_forged_patch_spoils_neither_shares_nor_an_extraction() {
    let fleet = Fleet::new(2);
    fleet.store("file", MIB, "--spread 2/2");
    let share = Geometry::new(
        por::Spreading {
            bytes: MIB,
            needed: 2,
        }
        .share_bytes(),
    );
    forge(&fleet, &fleet.replica("a"), share, 0, 0..100);
    fleet.restores("file", "");

    let mut fleet = Fleet::new(1);
    fleet.store("file", MIB, "--on a");
    forge(&fleet, &fleet.replica("a"), Geometry::new(MIB), 0, 5..6);
    fleet.start("a", "--fault no-download");
    assert_eq!(fleet.restores("file", "")["method"], "extract");
}

#[test]
fn a_node_that_hangs_up_on_every_read_is_extracted_from() {
    let fleet = Fleet::new(1);
    let relay = Relay::before(&fleet, "a");
    fleet.store("file", MIB, "--on a");

    relay.set(|request, _| match request {
        Request::Read { .. } => Verdict::HangUp,
        _ => Verdict::Pass,
    });
    fleet.ok("audit");
    assert_eq!(fleet.restores("file", "")["method"], "extract");
}

#[test]
fn a_disk_that_moves_keeps_its_evidence_and_its_secret() {
    for removed_first in [false, true] {
        let mut fleet = Fleet::new(1);
        fleet.configure("deadline = '2s'");
        fleet.store("file", MIB, "--on a --scheme sw-unconditional");
        // Too much to decode without the tags.
        damage(&fleet.replica("a"), 0..40);
        let before = fleet.run("audit --json").exits(3).json();

        if removed_first {
            fleet.ok("node rm a --force");
        }
        fs::remove_file(fleet.path("a/node.key")).unwrap();
        fleet.start("a", "");
        fleet.ok(&format!("node add moved {}", fleet.nodes["a"].ticket));

        let after = fleet.status();
        assert_eq!(after["replicas"][0]["node"], "moved");
        for field in ["state", "challenges", "failures"] {
            assert_eq!(after["replicas"][0][field], before["replicas"][0][field]);
        }
        fleet.restores("file", "");
    }
}

#[test]
fn a_healthy_disk_that_moves_is_unproven_until_its_new_node_has_answered() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 1000, "--on a");
    fleet.ok("audit");
    fs::remove_file(fleet.path("a/node.key")).unwrap();
    fleet.start("a", "");

    fleet.ok(&format!("node add moved {}", fleet.nodes["a"].ticket));
    fleet.run("status").exits(4).says("its disk has moved here");
    assert_eq!(fleet.json("audit")["replicas"][0]["challenges"], 42);
}

#[test]
fn a_node_that_hangs_up_on_some_challenges_is_extracted_from() {
    for scheme in ["sw", "multiblock"] {
        let fleet = Fleet::new(1);
        let relay = Relay::before(&fleet, "a");
        fleet.store("file", MIB, &format!("--on a --scheme {scheme}"));

        relay.set(|request, _| match request {
            Request::Read { .. } => Verdict::Deny(Reason::Refused),
            Request::Challenge { target, challenge } => {
                let is_chosen = challenge.basis.blocks(target.shape)[0] % 10 == 0;
                if is_chosen {
                    Verdict::HangUp
                } else {
                    Verdict::Pass
                }
            }
            _ => Verdict::Pass,
        });
        assert_eq!(fleet.restores("file", "")["method"], "extract");
    }
}

#[test]
fn an_outage_during_an_extraction_is_no_loss_and_exposes_nobody() {
    let fleet = Fleet::new(1);
    let relay = Relay::before(&fleet, "a");
    fleet.store("file", 2 * MIB, "--on a");

    let asked = AtomicU64::new(0);
    relay.set(move |request, moment| match request {
        Request::Read { .. } => Verdict::Deny(Reason::Refused),
        _ if moment == Moment::Before && asked.fetch_add(1, Relaxed) > 150 => {
            Verdict::Deny(Reason::Unavailable)
        }
        _ => Verdict::Pass,
    });
    fleet.run("get file out").exits(4).says("unavailable");
    relay.mend();
    fleet.ok("audit");
}

#[test]
fn light_rot_exposes_nobody_in_an_extraction() {
    for scheme in ["sw", "fountain"] {
        let mut fleet = Fleet::new(1);
        fleet.store("file", 4 * MIB, &format!("--on a --scheme {scheme}"));
        rot(&fleet.replica("a"), 0.003);
        fleet.start("a", "--fault no-download");
        fleet.restores("file", "");
        assert!(
            !fleet.events_on("a").contains(&"written-off".into()),
            "{scheme}"
        );
    }
}

#[test]
fn a_ruined_replica_does_not_spoil_one_that_decodes_without_its_tags() {
    let fleet = Fleet::new(2);
    fleet.store("file", MIB, "");
    zero(&fleet.replica("a").join("tags"));
    damage(&fleet.replica("a"), [3]);
    ["data", "parity"]
        .iter()
        .for_each(|part| zero(&fleet.replica("b").join(part)));
    fleet.restores("file", "");
}

#[test]
fn a_mend_copies_no_wrong_block_from_another_replica() {
    let fleet = Fleet::new(2);
    fleet.store("file", MIB, "");
    let [a, b] = ["a", "b"].map(|node| fleet.replica(node));

    // As bad memory leaves it: a wrong block with a valid tag, in b's original parts.
    forge(&fleet, &b, Geometry::new(MIB), 0, 5..6);
    fleet.sh(&format!(
        "cd {}; dd if=patch-0 of=data bs=1 skip=12 seek=20480 count=4096 conv=notrunc
        dd if=patch-0 of=tags bs=1 skip=4108 seek=80 count=16 conv=notrunc; rm patch-0",
        b.display()
    ));
    damage(&a, [5]);
    fleet.restores("file", "--from a");

    fleet.ok("repair");
    assert_eq!(fleet.restores("file", "--from a")["method"], "download");
}
