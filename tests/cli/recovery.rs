//! The owner's machine burns.

use std::fs;

use crate::harness::*;

/// Moves to a new home that holds only the key, as `retype` leaves it.
fn burn(fleet: &mut Fleet, retype: impl FnOnce(String) -> Vec<u8>) {
    let key = fs::read_to_string(fleet.path(&fleet.home).join("key")).unwrap();
    fleet.home += "-new";
    fs::create_dir(fleet.path(&fleet.home)).unwrap();
    fs::write(fleet.path(&fleet.home).join("key"), retype(key)).unwrap();
}

#[test]
fn the_key_and_the_tickets_bring_everything_back() {
    let mut fleet = Fleet::new(2);
    fleet.store("plain", MIB, "");
    fleet.store("counted", MIB, "--scheme bjo");
    noise(&fleet.path("tree/one"), 5000);
    fleet.ok("put tree --name tree");
    noise(&fleet.path("tree/two"), 6000);
    fleet.ok("put tree --name tree");
    fleet.store("removed", 10, "");
    fleet.ok("rm removed");
    fleet.ok("audit");
    // The history of scrubs stays in the catalog.
    let listing = |fleet: &Fleet| {
        let mut listed = fleet.json("ls");
        for archive in listed["archives"].as_array_mut().unwrap() {
            archive["scrubbed"].take();
        }
        listed
    };
    let listed = listing(&fleet);
    // As Notepad saves it.
    burn(&mut fleet, |key| {
        format!("\u{feff}{}", key.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect()
    });
    fleet.run("status").exits(1).says("holdfast recover");
    fleet.ok(&format!("recover {}", fleet.tickets()));
    ["plain", "counted", "tree"]
        .iter()
        .for_each(|name| drop(fleet.restores(name, "--from b")));
    fleet.ok("audit");
    assert_eq!(listing(&fleet), listed);
}

#[test]
fn a_typo_in_the_key_is_called_one() {
    let mut fleet = Fleet::new(1);
    burn(&mut fleet, |key| {
        format!(
            "{}{}",
            &key[..key.len() - 2],
            if key.ends_with("X\n") { "Y" } else { "X" }
        )
        .into()
    });
    fleet
        .run(&format!("recover {}", fleet.tickets()))
        .exits(1)
        .says("typo");
    assert_eq!(children(&fleet.path(&fleet.home)).len(), 1);
}

#[test]
fn what_could_not_be_seen_is_picked_up_later_and_never_swept() {
    let mut fleet = Fleet::new(3);
    fleet.store("both", 1000, "--on a,b");
    fleet.store("hidden", 1000, "--on c");
    fleet.sh("cp hidden older; echo more >> hidden");
    fleet.ok("put hidden --name hidden --on c");
    fleet.kill("c");
    flip(&fleet.replica("a").join("manifest-0"), 40);
    let unreadable = fleet.replica("b");
    ["manifest-0", "manifest-1"]
        .iter()
        .for_each(|copy| flip(&unreadable.join(copy), 40));
    burn(&mut fleet, |key| {
        key.lines()
            .last()
            .unwrap()
            .to_lowercase()
            .replace(' ', "-")
            .into()
    });
    fleet.configure("deadline = '2s'");
    fleet
        .run(&format!("recover {}", fleet.tickets()))
        .exits(4)
        .says("is unreachable")
        .says("no readable manifest");
    fleet.restores("both", "");
    fleet.store("hidden", 77, "--on a");
    fleet
        .run("audit hidden")
        .exits(4)
        .says("the view is partial");
    fleet.start("c", "");
    let mut auditor = fleet.auditor("--period 2s");
    fleet.until(&mut auditor, |status| {
        all_safe(status) && named(status, "archives", "hidden")["versions"] == 3
    });
    assert!(unreadable.exists());
    fleet.restores("hidden", "");
    fleet.sh("$HOLDFAST get hidden - --version 1 --from c | cmp - older");
}

#[test]
fn a_catalog_from_an_old_backup_imports_what_it_missed() {
    let fleet = Fleet::new(1);
    fleet.sh("cp -a home old");
    fleet.store("file", 1000, "--on a");
    fleet.sh("rm -r home; mv old home");
    fleet.ok("repair");
    fleet.restores("file", "");
}

#[test]
fn a_recovery_with_a_new_key_says_that_it_may_be_the_wrong_one() {
    let mut fleet = Fleet::new(0);
    fleet.sh("$HOLDFAST node add disk $PWD/disk");
    fleet.store("file", 5000, "--on disk");

    fleet.home = "new".into();
    fleet.ok("init");
    let ran = fleet
        .sh("$HOLDFAST recover $PWD/disk")
        .says("is not the key that you saved");
    assert!(!ran.out.contains("Next"));
}
