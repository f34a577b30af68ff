//! Third-party audits.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use wire::{Client, Dialer, GuestRequest, Identity, Pass, Reason, Request};

use crate::harness::*;

const AUDIT: &str = "--home nobody audit --grant grant";

fn granted() -> Fleet {
    let fleet = Fleet::new(2);
    fleet.store("file", MIB, "--scheme sw-public");
    fleet.ok("grant file grant");
    fleet
}

fn verdicts(ran: Ran) -> (Option<i32>, Vec<Value>) {
    (
        ran.code,
        list(&ran.json()["replicas"])
            .iter()
            .map(|replica| replica["state"].clone())
            .collect(),
    )
}

#[test]
fn a_third_party_gets_the_owners_verdicts() {
    let mut fleet = granted();
    let both = |fleet: &Fleet, code: i32, states: [&str; 2]| {
        assert_eq!(
            verdicts(fleet.run(&format!("{AUDIT} --json"))),
            (Some(code), states.map(Value::from).to_vec())
        );
        assert_eq!(
            verdicts(fleet.run("audit --json")),
            (Some(code), states.map(Value::from).to_vec())
        );
    };
    both(&fleet, 0, ["healthy", "healthy"]);
    fleet.kill("b");
    fleet.start("b", "--fault lie=1");
    both(&fleet, 3, ["healthy", "failed"]);
    rot(&fleet.replica("a"), 0.2);
    both(&fleet, 3, ["failed", "failed"]);
    assert!(!fleet.path("nobody").exists());
}

#[test]
fn the_owner_and_the_operator_decide_who_may_challenge() {
    let mut fleet = granted();
    let guest = fleet
        .sh("unset HOLDFAST_CATALOG; $HOLDFAST --home guest init >&2; $HOLDFAST --home guest id")
        .out;
    fleet.ok(&format!("grant file personal --to {guest}"));
    fleet.ok(&format!(
        "--home guest audit --grant personal --owner {}",
        fleet.owner
    ));
    fleet.run("audit --grant personal").exits(1).says("alone");
    fleet
        .run(&format!("{AUDIT} --owner {guest}"))
        .exits(1)
        .says("another owner");
    fleet
        .run("grant file home/key")
        .exits(1)
        .says("something else");
    fleet
        .run("report --out file")
        .exits(1)
        .says("something else");
    fleet.ok("grant file grant");
    fleet.ok("grant file brief --lasting 1ms");
    fleet.run("audit --grant brief").exits(1).says("expired");
    fleet.sh(
        "sed 's/1048576/1048575/' grant > changed; head -c 900 grant > cut; (printf \
              '\\357\\273\\277'; sed 's/,\"/,\\r\\n \"/g' grant) > retyped",
    );
    fleet
        .run("audit --grant changed")
        .exits(1)
        .says("changed after it was signed");
    fleet.run("audit --grant cut").exits(1).says("cut short");
    fleet.ok("audit --grant retyped");
    fleet.start("a", "--guest-rate 0");
    assert_eq!(
        verdicts(fleet.run(&format!("{AUDIT} --json"))),
        (Some(4), vec!["unreachable".into(), "healthy".into()])
    );
    fleet.store("private", 1, "");
    fleet
        .run("grant private none")
        .exits(1)
        .says("--scheme sw-public");
}

#[test]
fn a_pass_allows_challenges_at_a_bounded_rate_and_nothing_else() {
    let mut fleet = granted();
    fleet.start("a", "--guest-rate 1");
    let grant: Value =
        serde_json::from_slice(&std::fs::read(fleet.path("grant")).unwrap()).unwrap();
    let pass: Pass = serde_json::from_value(grant["terms"]["replicas"][0]["pass"].clone()).unwrap();
    let (runtime, target) = (tokio::runtime::Runtime::new().unwrap(), pass.terms.target);
    let dialer = Arc::new(Dialer::new(
        &Identity::new(&por::Key::new([9; 32])),
        runtime.handle().clone(),
        Duration::from_secs(30),
    ));
    let connect = || {
        Arc::new(Client::new(
            dialer.clone(),
            fleet.nodes["a"].ticket.parse().unwrap(),
        ))
    };
    let ask = |client: Arc<Client>, request: Request| async move {
        client
            .call(
                &request,
                Default::default(),
                Duration::from_secs(60),
                1 << 20,
            )
            .await
    };
    let as_guest = |pass: &Pass| Request::AsGuest {
        pass: pass.clone(),
        request: GuestRequest::ProveManifest { nonce: [0; 32] },
    };
    let mut borrowed = pass.clone();
    borrowed.terms.target.replica = wire::Id([1; 16]);
    for request in [
        Request::Read {
            target,
            ranges: vec![(0, 1)],
            patches: 0,
        },
        Request::Delete {
            replica: target.replica,
        },
        Request::Upload(target),
        Request::Patch {
            target,
            blocks: vec![0],
        },
        Request::Manifest {
            replica: target.replica,
            copy: 0,
        },
        as_guest(&borrowed),
    ] {
        let client = connect();
        runtime
            .block_on(ask(client.clone(), as_guest(&pass)))
            .unwrap();
        assert!(matches!(
            runtime.block_on(ask(client, request)),
            Err(wire::Error::NotAllowed)
        ));
    }
    let (client, mut flood) = (connect(), tokio::task::JoinSet::new());
    (0..60)
        .for_each(|_| drop(flood.spawn_on(ask(client.clone(), as_guest(&pass)), runtime.handle())));
    while runtime
        .block_on(flood.join_next())
        .unwrap()
        .unwrap()
        .err()
        .and_then(|error| error.reason())
        != Some(Reason::Busy)
    {}
    fleet.ok("audit");
}
