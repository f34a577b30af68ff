//! What earlier builds stored must open in this one. Nothing in tests/fixtures is ever changed.

use por::{Basis, Challenge, Seed, Shape};
use wire::{Denial, Id, Reason, Reply, Request, Target};

use crate::harness::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// A copy of a stored fleet, with its nodes running. Its originals are `noise`.
fn revive(set: &str) -> Fleet {
    let mut fleet = Fleet::without_home();
    fleet.sh(&format!("tar xf {FIXTURES}/{set}.tar"));
    fleet.owner = fleet.ok("id").out.trim().into();
    fleet.start("a", "");
    fleet.ok(&format!("node set-address a {}", fleet.tickets()));
    fleet
}

fn originals(fleet: &Fleet) -> [&'static str; 3] {
    [("sw", 5000), ("bjo", 5000), ("tree/sub/file", 100)]
        .iter()
        .for_each(|(name, bytes)| noise(&fleet.path(name), *bytes));
    fleet.sh("ln -s sub/file tree/link");
    ["sw", "bjo", "tree"]
}

#[test]
fn version_1_opens_with_its_catalog_and_without() {
    let mut fleet = revive("v1");
    let names = originals(&fleet);
    let restore_all = |fleet: &Fleet| {
        names.iter().for_each(|name| assert_eq!(fleet.restores(name, "")["method"], "download"));
        fleet.json("audit")
    };
    // The stored answers are used, and not made anew.
    assert!(restore_all(&fleet)["replicas"][0]["answers_left"].as_u64() < Some(1000));
    assert!(fleet.replicas("a").iter().any(|replica| replica.join("patch-0").exists()));
    fleet.sh("mkdir bare; cp home/key bare");
    fleet.home = "bare".into();
    fleet.ok(&format!("recover {}", fleet.tickets()));
    restore_all(&fleet);
    // The parity, and its secret placement, are as they were too.
    fleet.sh("rm a/replicas/*/*/data");
    names.iter().for_each(|name| assert_eq!(fleet.restores(name, "")["method"], "decode"));
}

/// Makes a fleet to be stored as a new fixture, in the file that `HOLDFAST_FIXTURE` names.
#[test]
#[ignore = "makes fixtures; it tests only that they can be made"]
fn a_fixture_can_be_made() {
    let fleet = Fleet::new(1);
    fleet.configure("answers = 1");
    for (name, scheme) in originals(&fleet).into_iter().zip(["sw", "bjo", "sw"]) {
        fleet.ok(&format!("put {name} --name {name} --on a --scheme {scheme}"));
        if name == "sw" {
            damage(&fleet.replica("a"), [1]);
            fleet.restores("sw", "");
            fleet.ok("repair").says("patched 1 blocks");
        }
    }
    fleet.ok("audit");
    fleet.sh(
        "rm -rf home/locks; tar cf \"${HOLDFAST_FIXTURE:-fixture.tar}\" --owner=0 --group=0 home a",
    );
}

#[test]
fn version_1_of_the_wire_is_unchanged() {
    let (replica, shape) =
        (Id([7; 16]), Shape { data_blocks: 300, parity_blocks: 64, tag_bytes: 16 });
    let target = Target { replica, shape };
    let challenge = |basis: Basis| Request::Challenge {
        target,
        challenge: Challenge { basis, nonce: 1 << 70 },
    };
    let requests = [
        Request::Hello,
        Request::List { after: Some(replica) },
        Request::Upload(target),
        Request::Parcel,
        Request::Commit,
        Request::Read { target, ranges: vec![(5, 256)], patches: u32::MAX },
        challenge(Basis::Listed(vec![1, 300])),
        challenge(Basis::Span { first: 4, count: 200 }),
        challenge(Basis::Set { code: 2, seed: Seed([9; 32]), start: 130 }),
        Request::Manifest { replica, copy: 1 },
        Request::ProveManifest { replica, nonce: [3; 32] },
        Request::AddManifest { replica },
        Request::Patch { target, blocks: vec![8] },
        Request::Delete { replica },
    ];
    let reasons = [
        Reason::Refused,
        Reason::Missing,
        Reason::Unavailable,
        Reason::Busy,
        Reason::Full,
        Reason::AppendOnly,
        Reason::Invalid,
    ];
    let replies = [
        Reply::Done,
        Reply::Welcome { free_bytes: Some(1 << 40), append_only: true },
        Reply::Listing(vec![replica]),
        Reply::Parcel { missing: vec![200], patches: 2 },
        Reply::Digests(vec![[4; 32]]),
    ];
    let replies =
        replies.into_iter().chain(reasons.map(|reason| Reply::Denied(Denial::new(reason, "why"))));
    let frames = requests
        .iter()
        .map(|request| wire::encode(request, 0))
        .chain(replies.map(|reply| wire::encode(&reply, 4112)));
    let hex = String::from_iter(
        frames
            .map(|frame| String::from_iter(frame.iter().map(|byte| format!("{byte:02x}"))) + "\n"),
    );
    assert_eq!(hex, std::fs::read_to_string(format!("{FIXTURES}/v1-wire.txt")).unwrap());
}
