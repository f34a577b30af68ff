//! What is put comes back, also from one damaged replica.

use crate::harness::*;

#[test]
fn every_size_around_a_block_and_a_stripe_comes_back() {
    let fleet = Fleet::new(1);
    fleet.configure("answers = 1");
    for scheme in ["sw", "bjo"] {
        for bytes in [
            0,
            1,
            BLOCK - 1,
            BLOCK,
            BLOCK + 1,
            223 * BLOCK - 1,
            223 * BLOCK,
            223 * BLOCK + 1,
        ] {
            let name = format!("{scheme}-{bytes}");
            fleet.store(&name, bytes, &format!("--copies 1 --scheme {scheme}"));
            let report = fleet.restores(&name, "");
            assert_eq!(
                (&report["method"], &report["bytes"]),
                (&"download".into(), &bytes.into())
            );
        }
    }
    assert!(all_safe(&fleet.json("audit")));
}

fn is_cheap_to_keep_and_to_audit(bytes: u64) {
    let fleet = Fleet::new(1);
    fleet.store("big", bytes, "--on a");
    assert!(bytes_below(&fleet.path("a")) as f64 <= 1.16 * bytes as f64);
    let audit = fleet.json("audit");
    assert_eq!(audit["replicas"][0]["challenges"], 21);
    assert!(
        (21 * BLOCK..150_000).contains(&traffic(&audit)),
        "{}",
        audit["traffic"]
    );
    fleet.restores("big", "");
    rot(&fleet.replica("a"), 0.02);
    fleet.run("audit").exits(3);
    assert_eq!(fleet.restores("big", "")["method"], "decode");
}

#[test]
fn sixty_four_mib_are_cheap_to_keep_and_to_audit() {
    is_cheap_to_keep_and_to_audit(64 * MIB);
}

#[test]
#[ignore = "needs 7 GB of disk"]
fn two_gib_are_as_cheap_to_keep_and_to_audit() {
    is_cheap_to_keep_and_to_audit(2048 * MIB);
}

#[test]
fn damage_is_mended_scattered_in_a_run_or_at_a_stride() {
    for (scheme, share) in [("sw", 0.02), ("bjo", 0.004)] {
        let fleet = Fleet::new(1);
        fleet.store("file", 24 * MIB, &format!("--on a --scheme {scheme}"));
        let replica = fleet.replica("a");
        let (all, stripes) = (blocks(&replica), (24 * MIB / BLOCK).div_ceil(223));
        let count = (all as f64 * share).ceil() as u64;
        let at_stride = |stride: u64| Vec::from_iter((0..count).map(|at| 5 + at * stride));
        for pattern in [
            stream(b"scattered").distinct(count as usize, all),
            at_stride(1),
            at_stride(stripes),
            at_stride(all / count),
        ] {
            damage(&replica, pattern.clone());
            assert_eq!(fleet.restores("file", "")["method"], "decode");
            damage(&replica, pattern);
        }
    }
}

#[test]
fn a_replica_without_its_tags_still_restores() {
    let fleet = Fleet::new(1);
    fleet.store("file", 8 * MIB, "--on a");
    let replica = fleet.replica("a");
    zero(&replica.join("tags"));
    fleet.restores("file", "");
    std::fs::remove_file(replica.join("tags")).unwrap();
    rot(&replica, 0.004);
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    fleet.run("status").exits(3);
}

#[test]
#[ignore = "takes half a minute or more"]
fn too_much_damage_exits_3_and_leaves_no_file() {
    for scheme in ["sw", "bjo"] {
        let fleet = Fleet::new(1);
        fleet.store("file", 4 * MIB, &format!("--on a --scheme {scheme}"));
        rot(&fleet.replica("a"), 0.25);
        let before = children(fleet.dir.path());
        fleet
            .run("get file out")
            .exits(3)
            .says("beyond what its code can mend");
        assert_eq!(fleet.run("get file -").exits(3).out, "");
        assert_eq!(children(fleet.dir.path()), before);
        assert_eq!(fleet.status()["archives"][0]["state"], "lost");
    }
}

#[test]
fn two_hopeless_replicas_are_pooled() {
    let fleet = Fleet::new(2);
    fleet.store("file", 4 * MIB, "");
    damage(&fleet.replica("a"), 0..400);
    damage(&fleet.replica("b"), 390..800);
    fleet
        .run("get file out --from a")
        .exits(3)
        .says("leave out --from");
    assert_eq!(fleet.restores("file", "")["method"], "decode");
}

#[test]
fn replicas_share_no_bytes_and_show_no_names() {
    let fleet = Fleet::new(2);
    std::fs::write(fleet.path("plain"), "a secret line\n".repeat(30_000)).unwrap();
    fleet.ok("put plain --name confidential");
    fleet.ok("put plain --name confidential-too");
    let mut seen = std::collections::HashSet::new();
    for part in ["a", "b"]
        .iter()
        .flat_map(|node| fleet.replicas(node))
        .flat_map(|replica| children(&replica))
    {
        let bytes = std::fs::read(&part).unwrap();
        assert!(
            !bytes
                .windows(6)
                .any(|word| word == b"secret" || word == b"confid")
        );
        assert!(
            part.ends_with("manifest-1")
                || bytes
                    .chunks_exact(16)
                    .all(|piece| seen.insert(piece.to_vec())),
            "{part:?}"
        );
    }
}
