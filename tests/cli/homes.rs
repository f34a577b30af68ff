//! Catalogs that are old, partial, or one of several with the same key.

use wire::Request;

use crate::harness::*;

/// A folder whose large file every version shares, and a second home that knows its first version.
fn two_homes(nodes: usize, flags: &str) -> Fleet {
    let fleet = Fleet::new(nodes);
    fleet.configure("pack_size = '64KiB'");
    noise(&fleet.path("tree/large"), 100_000);
    fleet.ok(&format!("put tree --name tree {flags}"));
    fleet.new_home("laptop", &fleet.tickets()).exits(0);
    fleet
}

#[track_caller]
fn restores_in(fleet: &Fleet, home: &str) {
    fleet.run_in(home, "get tree out").exits(0);
    fleet.sh("diff -r out tree; rm -r out");
}

#[test]
fn rm_spares_what_another_home_has_stored() {
    let fleet = two_homes(1, "--on a");
    fleet.sh("echo new > tree/added");
    fleet
        .run_in("laptop", "put tree --name tree --on a")
        .exits(0);

    fleet
        .run("rm tree")
        .exits(4)
        .says("stored from another home");
    restores_in(&fleet, "laptop");
    assert_eq!(fleet.versions("tree", ""), [2]);
}

#[test]
fn an_old_home_gives_the_newest_version_and_raises_no_alarm_over_what_was_freed() {
    let fleet = two_homes(2, "--on a");
    noise(&fleet.path("tree/large"), 100_001);
    fleet.ok("put tree --name tree --on a");
    fleet.ok("rm tree --keep 1");
    fleet.ok("node drain a");

    restores_in(&fleet, "laptop");
    fleet.run_in("laptop", "audit").exits(0);
    fleet
        .run_in("laptop", "events")
        .says("was removed from another home");
    assert!(!fleet.run_in("laptop", "events").out.contains("condemned"));
}

#[test]
fn an_audit_raises_no_alarm_over_what_another_home_frees() {
    let fleet = two_homes(1, "--on a");
    let relay = Relay::before(&fleet, "a");
    let is_challenge = |request: &Request, _| matches!(request, Request::Challenge { .. });
    let remove = |_: &mut Process| drop(fleet.run_in("laptop", "rm tree").exits(0));

    relay
        .overtake(&mut fleet.command("audit"), is_challenge, remove)
        .exits(0);
    assert!(
        !fleet
            .events_on("a")
            .iter()
            .any(|kind| kind.contains("fail") || kind == "condemned")
    );
}

#[test]
fn a_put_that_a_removal_overtakes_does_not_report_success() {
    let fleet = two_homes(1, "--on a");
    let relay = Relay::before(&fleet, "a");
    let is_commit = |request: &Request, _| *request == Request::Commit;
    let remove = |_: &mut Process| drop(fleet.run_in("laptop", "rm tree").exits(0));

    let mut put = fleet.command("put tree --name tree --on a");
    relay
        .overtake(&mut put, is_commit, remove)
        .exits(1)
        .says("removed meanwhile");
    assert_eq!(
        (fleet.versions("tree", ""), fleet.replicas("a").len()),
        (vec![], 0)
    );
}

#[test]
fn a_put_sees_the_record_of_a_removal_that_has_not_deleted_anything_yet() {
    let mut fleet = two_homes(1, "--on a");
    let putting = Relay::before(&fleet, "a");
    fleet.home = "laptop".into();
    let removing = Relay::before(&fleet, "a");

    // The put has chosen to build on the old volume; the removal has looked, and seen no version.
    let mut put = fleet.command_in("home", "put tree --name tree --on a");
    let (reached, has_looked) = std::sync::mpsc::channel();
    let (go_on, may_delete) = std::sync::mpsc::channel::<()>();
    let may_delete = std::sync::Mutex::new(may_delete);
    removing.set(move |request, _| {
        if matches!(request, Request::Delete { .. }) {
            let _ = reached.send(());
            let _ = may_delete.lock().unwrap().recv();
        }
        Verdict::Pass
    });

    let mut rm = None;
    let is_commit = |request: &Request, _| *request == Request::Commit;
    let ran = putting.overtake(&mut put, is_commit, |_| {
        rm = Some(fleet.spawn("rm tree"));
        has_looked.recv().unwrap();
    });
    ran.exits(1).says("removed meanwhile");
    drop(go_on);
    assert_eq!(rm.unwrap().finish(), Some(0));
}

#[test]
fn a_removal_that_a_put_overtakes_frees_nothing_that_it_needs() {
    let fleet = two_homes(1, "--on a");
    let relay = Relay::before(&fleet, "a");
    let is_record = |request: &Request, _| matches!(request, Request::AddRecord { .. });
    let put = |_: &mut Process| {
        drop(
            fleet
                .run_in("laptop", "put tree --name tree --on a")
                .exits(0),
        )
    };

    relay.overtake(&mut fleet.command("rm tree"), is_record, put);
    restores_in(&fleet, "laptop");
}

#[test]
fn recover_brings_no_removed_version_back_and_a_record_frees_nothing() {
    for is_old in [false, true] {
        let mut fleet = Fleet::new(0);
        fleet.add("a", "--append-only");
        fleet.add("b", "");
        let relays = ["a", "b"].map(|node| Relay::before(&fleet, node));
        if is_old {
            relays.iter().for_each(|relay| relay.set(first_release));
        }
        fleet.store("file", 1001, "");
        fleet.sh("cp file good");
        fleet.store("file", 1002, "");
        fleet
            .run("rm file --version 2")
            .exits(4)
            .says("append-only");

        fleet.start("a", "");
        fleet.recover();
        fleet.ok("audit");
        for command in ["repair", "rm file --strays", "rm file --keep 1"] {
            fleet.ok(command);
        }
        assert_eq!(
            (
                fleet.versions("file", ""),
                fleet.versions("file", "--removed")
            ),
            (vec![1], vec![1, 2])
        );
        fleet
            .sh("$HOLDFAST get file - | cmp - good; $HOLDFAST get file - --version 2 | cmp - file");
        assert_eq!(
            fleet
                .replicas("b")
                .iter()
                .filter(|one| blocks(one) > 0)
                .count(),
            1
        );

        fleet.ok("rm file --version 2");
        assert_eq!(fleet.versions("file", "--removed"), [1]);
    }
}

#[test]
fn a_partial_view_says_so_until_the_node_is_listed() {
    let mut fleet = Fleet::new(2);
    let relay = Relay::before(&fleet, "b");
    fleet.store("file", 1000, "--on a");
    fleet.store("file", 1001, "--on a");
    fleet.store("only-there", 1000, "--on b");
    relay.cut();
    fleet
        .new_home(
            "new",
            &format!("{} {}", fleet.nodes["a"].ticket, relay.ticket),
        )
        .exits(4);
    fleet.home = "new".into();

    for command in [
        "ls",
        "ls file --json",
        "audit",
        "status",
        "status file",
        "rm file --keep 1",
    ] {
        fleet.run(command).exits(4).says("the view is partial");
    }
    assert_eq!(fleet.replicas("a").len(), 2);
    fleet.ok("get file -").says("a newer version may exist");
    fleet
        .run("get only-there out")
        .exits(4)
        .says("the view is partial");

    relay.mend();
    fleet.restores("only-there", "");
    relay.cut();
    assert_eq!(fleet.ok("ls").err + &fleet.ok("get file -").err, "");

    fleet.start("c", "");
    fleet.kill("c");
    fleet.configure("deadline = '300ms'");
    fleet
        .run(&format!("node add c {}", fleet.nodes["c"].ticket))
        .exits(4);
    fleet.run("ls").exits(4).says("the view is partial");
}

#[test]
fn volumes_whose_version_is_on_a_forgotten_node_are_no_strays_to_free() {
    let mut fleet = two_homes(2, "--copies 1");
    let holders = holders(&fleet.status());
    let (with_data, with_index) = holders.split_at(1);
    assert_ne!(with_data, with_index);
    fleet
        .new_home("new", &fleet.nodes[with_data].ticket)
        .exits(4)
        .says("1 version more");
    fleet.home = "new".into();

    for command in ["rm tree --strays", "rm tree", "status"] {
        fleet
            .run(command)
            .exits(4)
            .says("on no node that has answered");
    }
    fleet.run("repair");
    restores_in(&fleet, "laptop");

    fleet.ok("rm tree --strays --force");
    assert_eq!(fleet.replicas(with_data).len(), 0);
    fleet.ok("status");
}

#[test]
fn a_home_that_was_copied_during_a_put_sweeps_nothing_that_the_put_finished() {
    let mut fleet = Fleet::new(0);
    fleet.configure("pack_size = '64KiB'");
    noise(&fleet.path("tree/large"), 100_000);
    // Its quota makes b look the fuller, so the first volume goes to a.
    fleet.add("a", "--quota 2MB");
    fleet.add("b", "--quota 1900kB");
    let relays = ["a", "b"].map(|node| Relay::before(&fleet, node));

    // The copy knows of the volume on a, and of nothing on b.
    let is_stored =
        |request: &Request, moment| *request == Request::Commit && moment == Moment::After;
    let mut put = fleet.command("put tree --name tree --copies 1");
    let copy = |_: &mut Process| drop(fleet.sh("cp -a home old; rm -r old/locks"));
    relays[0].overtake(&mut put, is_stored, copy).exits(0);
    assert_eq!(holders(&fleet.status()), "ab");

    // As if the first release had stored it, which left no notice.
    fleet.sh("rm -r a/records");
    relays[1].cut();
    fleet.run_in("old", "repair");
    relays[1].mend();
    fleet.run_in("old", "repair");
    restores_in(&fleet, "old");
}
