//! What earlier builds stored must open in this one. Nothing in tests/fixtures is ever changed.

use por::{Basis, Challenge, Seed, Shape};
use wire::{Denial, GuestRequest, Id, Reason, Reply, Request, Target};

use crate::harness::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// A copy of a stored fleet, with its nodes running. Its originals are `noise`.
fn revive(set: &str, nodes: &[(&str, &str)]) -> Fleet {
    let mut fleet = Fleet::without_home();
    fleet.sh(&format!("tar xf {FIXTURES}/{set}"));
    fleet.owner = fleet.ok("id").out.trim().into();
    for (node, flags) in nodes {
        fleet.start(node, flags);
        fleet.ok(&format!("node set-address {node} {}", fleet.nodes[*node].ticket));
    }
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
    let mut fleet = revive("v1.tar", &[("a", "")]);
    let names = originals(&fleet);
    let restore_all = |fleet: &Fleet| {
        names.iter().for_each(|name| assert_eq!(fleet.restores(name, "")["method"], "download"));
        fleet.json("audit")
    };
    // The stored answers are used, and not made anew.
    assert!(restore_all(&fleet)["replicas"][0]["answers_left"].as_u64() < Some(1000));
    assert!(fleet.replicas("a").iter().any(|replica| replica.join("patch-0").exists()));
    fleet.recover();
    restore_all(&fleet);
    // The parity, and its secret placement, are as they were too.
    fleet.sh("rm a/replicas/*/*/data");
    names.iter().for_each(|name| assert_eq!(fleet.restores(name, "")["method"], "decode"));
}

/// One archive for each scheme, and for each other kind of replica.
fn every_kind(fleet: &Fleet) -> Vec<&'static str> {
    let names =
        Vec::from_iter(por::Scheme::all().map(por::Scheme::name).chain(["short-code", "spread"]));
    names.iter().chain(&["adopted/sub/file"]).for_each(|name| noise(&fleet.path(name), 5000));
    [names, vec!["adopted"]].concat()
}

#[test]
fn every_scheme_and_kind_of_version_1_opens() {
    let mut fleet = revive("v1-every-kind.tar.gz", &[("a", "--export mirror=mirror"), ("b", "")]);
    let names = every_kind(&fleet);
    for name in &names {
        assert_eq!(fleet.restores(name, "")["method"], "download");
        // Its sentinels were blanked to keep the fixture small; `por` pins what they are.
        if *name != "sentinel" {
            fleet.ok(&format!("audit {name}"));
        }
    }
    // A grant names its node's address, which is no longer ours to call, so it is only read.
    let read = fleet
        .run(&format!(
            "audit --grant grant --owner {}",
            fleet.nodes["a"].ticket.split('@').next().unwrap()
        ))
        .exits(1);
    assert!(
        read.err.contains(&format!("signed by another owner, {}", fleet.owner))
            || read.err.contains("expired at"),
        "{read:?}"
    );
    fleet.recover();
    fleet.sh("find a/replicas b/replicas -name data -size -1000 -delete; rm mirror/sub/file; : > \
              mirror/other");
    names.iter().for_each(|name| drop(fleet.restores(name, "")));
}

/// Makes a fleet to be stored as a new fixture, in the file that `HOLDFAST_FIXTURE` names.
#[test]
#[ignore = "makes fixtures; it tests only that they can be made"]
fn a_fixture_can_be_made() {
    let mut fleet = Fleet::new(2);
    fleet.configure("answers = 1\nlambda = 0.1\ndeadline = \"2s\"");
    every_kind(&fleet);
    fleet.sh("cp -a adopted mirror");
    fleet.start("a", "--export mirror=mirror");
    por::Scheme::all().for_each(|scheme| {
        drop(fleet.ok(&format!("put {scheme} --name {scheme} --on a --scheme {scheme}")))
    });
    for command in [
        "put short-code --name short-code --on a --parity 16",
        "put spread --name spread --spread 2/2",
        "adopt adopted --name adopted --at a:mirror",
        "grant sw-public grant --lasting 9years",
        "audit",
    ] {
        fleet.ok(command);
    }
    let replica = fleet.replicas("a").into_iter().max_by_key(|replica| blocks(replica)).unwrap();
    let id: Id = replica.file_name().unwrap().to_str().unwrap().parse().unwrap();
    let key = wire::keyfile::read(&std::fs::read(fleet.path("home/key")).unwrap())
        .unwrap()
        .derive("replica", &id.0);
    let handle =
        por::Replica::new("sentinel".parse().unwrap(), &key, por::Geometry::new(5000), Vec::new());
    let mut data = std::fs::read(replica.join("data")).unwrap();
    for sentinel in (0..16_384)
        .flat_map(|index| handle.challenge(&Seed([0; 32]), index).basis.blocks(handle.shape()))
    {
        data[(sentinel * BLOCK) as usize..][..BLOCK as usize].fill(0);
    }
    std::fs::write(replica.join("data"), data).unwrap();
    fleet.sh("rm -rf home/locks; tar czf \"${HOLDFAST_FIXTURE:-fixture.tar.gz}\" --owner=0 \
              --group=0 home a b mirror grant");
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
    let owner = wire::Identity::new(&por::Key::new([1; 32]));
    let pass = wire::Pass::new(
        &owner,
        wire::Terms { owner: owner.id(), target, guest: None, expires: 1 << 31 },
    );
    let as_guest = |request: GuestRequest| Request::AsGuest { pass: pass.clone(), request };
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
        challenge(Basis::Blocks(vec![2])),
        challenge(Basis::Sparse(vec![3, 4])),
        challenge(Basis::Dense(vec![5, 6])),
        challenge(Basis::Xor(vec![7, 8])),
        as_guest(GuestRequest::Challenge(Challenge { basis: Basis::Listed(vec![1]), nonce: 2 })),
        as_guest(GuestRequest::ProveManifest { nonce: [3; 32] }),
        Request::Adopt(target),
        Request::Inspect { replica },
        Request::WriteBack { replica, offset: 9000 },
    ];
    let reasons = [
        Reason::Refused,
        Reason::Missing,
        Reason::Unavailable,
        Reason::Busy,
        Reason::Full,
        Reason::AppendOnly,
        Reason::Invalid,
        Reason::ReadOnly,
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
