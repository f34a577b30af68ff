//! A new version sends only the pieces that the one before does not have.

use crate::harness::*;

fn new_bytes(fleet: &Fleet, script: &str) -> u64 {
    let stored = fleet.sh(&format!("{script} --json")).json();
    stored["new_bytes"].as_u64().unwrap()
}

#[test]
fn renamed_and_copied_files_are_not_sent_again_and_outlive_the_version_that_sent_them() {
    let mut fleet = Fleet::new(1);
    fleet.configure("pack_size = '4MiB'");
    noise(&fleet.path("tree/inbox/small"), 100_000);
    noise(&fleet.path("tree/inbox/large"), 7 * MIB);
    fleet.ok("put tree --name tree --on a");

    fleet.sh("mv tree/inbox tree/2026; cp -r tree/2026 tree/copy");
    assert!(new_bytes(&fleet, "$HOLDFAST put tree --name tree") < 2000);
    fleet.ok("rm tree --keep 1");
    fleet.recover();
    fleet.restores("tree", "");
}

#[test]
fn a_change_inside_a_file_or_a_stream_costs_the_pieces_around_it() {
    let puts = [
        "$HOLDFAST put tree --name x --on a",
        "$HOLDFAST put tree/dump --name x --on a",
        "$HOLDFAST put - < tree/dump --name x --on a",
    ];
    for (put, path) in puts.into_iter().zip(["--path dump", "", ""]) {
        // The boundaries follow from the key, and so does what a change costs.
        let mut fleet = Fleet::with_key(&por::Key::new([5; 32]));
        noise(&fleet.path("tree/dump"), 30 * MIB);
        fleet.sh(put);
        assert!(new_bytes(&fleet, put) < 2000, "{put}");

        flip(&fleet.path("tree/dump"), 20 * MIB);
        fleet.sh("(echo inserted; cat tree/dump) > next; mv next tree/dump");
        assert!((MIB..12 * MIB).contains(&new_bytes(&fleet, put)), "{put}");

        fleet.ok("rm x --keep 1");
        fleet.recover();
        fleet.sh(&format!("$HOLDFAST get x - {path} | cmp - tree/dump; $HOLDFAST get x out {path}; cmp out tree/dump"));
    }
}

#[test]
fn no_piece_is_taken_from_a_volume_that_is_lost_or_from_another_archive() {
    let fleet = Fleet::new(1);
    noise(&fleet.path("tree/old"), 100_000);
    fleet.ok("put tree --name tree --on a");
    assert!(new_bytes(&fleet, "$HOLDFAST put tree --name other --on a") > 100_000);
    fleet.ok("rm other");

    let data = fleet
        .replicas("a")
        .into_iter()
        .max_by_key(|replica| blocks(replica));
    std::fs::remove_dir_all(data.unwrap()).unwrap();
    assert!(
        new_bytes(
            &fleet,
            "mv tree/old tree/new; $HOLDFAST put tree --name tree"
        ) > 100_000
    );
    fleet.restores("tree", "");
}

#[test]
fn a_long_index_sends_only_its_new_pages_and_one_path_reads_only_its_own() {
    let mut fleet = Fleet::in_memory(1);
    for number in 0..12_000 {
        let path = format!(
            "tree/folder {}/a file with the number {number}",
            number % 40
        );
        noise(&fleet.path(path), 10);
    }
    assert!(new_bytes(&fleet, "$HOLDFAST put tree --name tree --on a") > 1_500_000);

    // The files that were newest at the first put may get their stamps only now.
    fleet.ok("put tree --name tree");
    for night in 0..3 {
        noise(&fleet.path(format!("tree/folder {night}/new")), 10);
        assert!(new_bytes(&fleet, "$HOLDFAST put tree --name tree") < 1_000_000);
    }

    fleet.ok("rm tree --keep 1");
    fleet.ok("repair");
    fleet.recover();
    let got = fleet
        .sh("$HOLDFAST get tree one --path 'folder 1/new' --json")
        .json();
    assert!(traffic(&got) < 1_900_000, "{got}");
    fleet.sh("cmp one 'tree/folder 1/new'; $HOLDFAST get tree part --path 'folder 3'; diff -r part 'tree/folder 3'");
    fleet
        .run("get tree none --path nowhere/at/all")
        .exits(1)
        .says("there is no");
    fleet.restores("tree", "");
}
