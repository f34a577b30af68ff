//! Stores and restores through the two traits alone.

mod shelf;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use common::{Fault, SourceFault};
use holdfast_archive::restoring::Destination;
use holdfast_archive::storing::{store_file, store_stream};
use proto::Id;
use shelf::{PACK, Place, Shelf, VOLUME, noise};

fn first_volume_of(shelf: &Shelf, path: &str) -> Id {
    let entries = shelf.index().entries;
    let entry = entries
        .iter()
        .find(|entry| entry.path == path.as_bytes())
        .unwrap();
    entry.pieces()[0].volume
}

#[test]
fn a_tree_comes_back_with_its_links_modes_and_times() {
    let place = Place::new();
    let files = [
        ("a", 0),
        ("b/c", 1),
        ("b/d", PACK - 1),
        ("b/e/f", PACK),
        ("g", 2 * VOLUME + 1),
    ];
    for (seed, (name, length)) in (0..).zip(files) {
        place.write(&format!("in/{name}"), &noise(seed, length));
    }
    std::os::unix::fs::symlink("nowhere", place.path("in/link")).unwrap();
    fs::set_permissions(place.path("in/b/c"), fs::Permissions::from_mode(0o640)).unwrap();

    let mut shelf = Shelf::default();
    assert!(shelf.store_folder(&place.path("in")).is_empty());
    assert!(
        shelf
            .restore_part("", &place.path("out"))
            .failures
            .is_empty()
    );

    for (name, _) in files {
        assert_eq!(
            place.read(&format!("out/{name}")),
            place.read(&format!("in/{name}")),
            "{name}"
        );
    }
    for name in ["", "a", "b", "b/c", "b/e", "g", "link"] {
        let before = place.path("in").join(name).symlink_metadata().unwrap();
        let after = place.path("out").join(name).symlink_metadata().unwrap();
        assert_eq!(after.mode(), before.mode(), "{name}");
        assert_eq!(
            after.modified().unwrap(),
            before.modified().unwrap(),
            "{name}"
        );
    }
    assert_eq!(
        fs::read_link(place.path("out/link")).unwrap(),
        Path::new("nowhere")
    );
}

#[test]
fn a_part_is_restored_without_its_neighbours_whose_names_begin_alike() {
    let place = Place::new();
    place.write("in/b/c", b"wanted");
    place.write("in/bb/d", b"not wanted");

    let mut shelf = Shelf::default();
    shelf.store_folder(&place.path("in"));
    shelf.restore_part("./b/", &place.path("out"));

    assert_eq!(place.read("out/c"), b"wanted");
    assert_eq!(fs::read_dir(place.path("out")).unwrap().count(), 1);
}

#[test]
fn a_second_version_of_a_folder_stores_only_what_changed() {
    let place = Place::new();
    place.write("in/same", &noise(0, 500));
    place.write("in/changed", &noise(1, 300));
    let mut shelf = Shelf::default();
    shelf.store_folder(&place.path("in"));
    let before = shelf.stored_bytes();

    place.write("in/changed", &noise(2, 300));
    shelf.store_folder(&place.path("in"));
    let index_bytes = shelf.volumes[&shelf.newest().head()].len();
    assert_eq!(shelf.stored_bytes() - before, 300 + index_bytes);

    shelf.restore_part("", &place.path("out"));
    assert_eq!(place.read("out/same"), noise(0, 500));
    assert_eq!(place.read("out/changed"), noise(2, 300));
}

#[test]
fn one_changed_byte_in_a_large_file_costs_one_volume() {
    let place = Place::new();
    let mut bytes = noise(0, 3 * VOLUME);
    let mut shelf = Shelf::default();
    shelf
        .store(|writer| store_file(writer, &place.write("in", &bytes)))
        .unwrap();

    bytes[VOLUME + 7] ^= 1;
    shelf
        .store(|writer| store_file(writer, &place.write("in", &bytes)))
        .unwrap();
    assert_eq!(shelf.stored_bytes(), 4 * VOLUME);

    shelf
        .restore_file(Destination::Path(&place.path("out")))
        .unwrap();
    assert_eq!(place.read("out"), bytes);
}

#[test]
fn a_stream_of_any_length_comes_back_from_volumes_that_fit_the_spool() {
    for length in [0, 1, PACK, PACK + 1, 3 * PACK] {
        let bytes = noise(0, length);
        let mut shelf = Shelf::default();
        shelf
            .store(|writer| store_stream(writer, &mut &bytes[..]))
            .unwrap();
        assert!(shelf.volumes.values().all(|volume| volume.len() <= PACK));

        let mut out = Vec::new();
        shelf.restore_file(Destination::Stream(&mut out)).unwrap();
        assert_eq!(out, bytes);
    }
}

#[test]
fn a_damaged_volume_costs_only_the_files_that_did_not_survive_in_it() {
    let place = Place::new();
    place.write("in/a-early", &noise(0, 400));
    place.write("in/b-late", &noise(1, 400));
    place.write("in/c-elsewhere", &noise(2, 400));
    place.write("in/d-large", &noise(3, 2 * VOLUME));
    let mut shelf = Shelf::default();
    shelf.store_folder(&place.path("in"));

    shelf.damaged = [
        first_volume_of(&shelf, "b-late"),
        first_volume_of(&shelf, "d-large"),
    ]
    .into();
    let failures = shelf.restore_part("", &place.path("out")).failures;

    let lost = Vec::from_iter(failures.iter().map(|failure| failure.path.clone()));
    assert_eq!(lost, [place.path("out/b-late"), place.path("out/d-large")]);
    assert!(failures.iter().all(|failure| failure.cause.is_damage()));
    assert_eq!(fs::read_dir(place.path("out")).unwrap().count(), 2);
    assert_eq!(place.read("out/a-early"), noise(0, 400));
    assert_eq!(place.read("out/c-elsewhere"), noise(2, 400));
}

#[test]
fn a_file_whose_volume_is_damaged_never_gets_its_name() {
    let place = Place::new();
    let mut shelf = Shelf::default();
    shelf
        .store(|writer| store_file(writer, &place.write("in", &noise(0, 100))))
        .unwrap();

    shelf.damaged.insert(shelf.newest().head());
    let error = shelf
        .restore_file(Destination::Path(&place.path("out")))
        .unwrap_err();
    assert!(error.is_damage());
    assert!(!place.path("out").exists());
}

#[test]
fn a_large_file_that_changes_while_it_is_read_fails_alone_and_is_skipped_in_a_folder() {
    let place = Place::new();
    place.write("in/still", b"still");
    let path = place.write("in/busy", &noise(0, 2 * PACK));

    let busy = path.clone();
    let shorten = move || {
        let file = fs::File::options().write(true).open(&busy).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    };
    let mut shelf = Shelf {
        meddle: Some(Box::new(shorten)),
        ..Shelf::default()
    };

    let error = shelf.store(|writer| store_file(writer, &path)).unwrap_err();
    assert_eq!(error.fault, Fault::Source(SourceFault::Changed { path }));
    assert!(shelf.versions.is_empty());

    assert_eq!(shelf.store_folder(&place.path("in")).len(), 1);
    assert_eq!(shelf.newest().coverage.first_skipped, ["busy"]);
    assert_eq!(shelf.newest().files(), 1);
}

#[test]
fn a_version_with_under_a_tenth_of_the_bytes_before_is_marked() {
    let mut shelf = Shelf::default();
    for length in [1000, 100, 9] {
        shelf
            .store(|writer| store_stream(writer, &mut &noise(0, length)[..]))
            .unwrap();
    }

    let collapsed = Vec::from_iter(shelf.versions.iter().map(|version| version.is_collapsed()));
    assert_eq!(collapsed, [false, false, true]);
}

/// Six files that share a volume, and are read where they lie. "3" has a second name.
fn large_pack(place: &Place) -> Shelf {
    (0..6).for_each(|seed| drop(place.write(&format!("in/{seed}"), &noise(seed, 600))));
    fs::hard_link(place.path("in/3"), place.path("in/link")).unwrap();
    Shelf {
        has_large_packs: true,
        ..Shelf::default()
    }
}

fn once(work: impl FnOnce() + 'static) -> Option<Box<dyn Fn()>> {
    let work = std::cell::Cell::new(Some(work));
    Some(Box::new(move || {
        work.take().into_iter().for_each(|work| work())
    }))
}

#[test]
fn a_file_that_changes_or_goes_before_its_volume_is_read_costs_only_itself() {
    let place = Place::new();
    let mut shelf = large_pack(&place);
    let folder = place.path("in");
    shelf.meddle_first = once(move || {
        fs::write(folder.join("3"), noise(9, 500)).unwrap();
        fs::remove_file(folder.join("5")).unwrap();
    });

    assert_eq!(shelf.store_folder(&place.path("in")).len(), 1);

    let version = shelf.newest();
    let lengths = Vec::from_iter(
        version.volumes[..2]
            .iter()
            .map(|id| shelf.volumes[id].len()),
    );
    assert_eq!((lengths, version.bytes), (vec![3600, 500], 3400));
    assert_eq!(version.coverage.first_skipped, ["5"]);

    shelf.restore_part("", &place.path("out"));
    for name in ["0", "1", "2", "3", "4", "link"] {
        assert_eq!(
            place.read(&format!("out/{name}")),
            place.read(&format!("in/{name}")),
            "{name}"
        );
    }
    assert_eq!(place.path("out/link").metadata().unwrap().nlink(), 2);
}

#[test]
fn a_volume_whose_two_reads_disagree_goes_through_the_spool_in_small_ones() {
    let place = Place::new();
    let mut shelf = large_pack(&place);
    let busy = place.path("in/1");
    shelf.meddle = once(move || fs::write(busy, noise(9, 600)).unwrap());

    assert!(shelf.store_folder(&place.path("in")).is_empty());

    assert!(shelf.volumes.values().all(|volume| volume.len() <= PACK));
    shelf.restore_part("", &place.path("out"));
    for name in ["0", "1", "2", "3", "4", "5", "link"] {
        assert_eq!(
            place.read(&format!("out/{name}")),
            place.read(&format!("in/{name}")),
            "{name}"
        );
    }
}
