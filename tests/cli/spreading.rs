//! Volumes that are spread over shares.

use serde_json::Value;

use crate::harness::*;

const NODES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn spread(nodes: usize, bytes: u64) -> Fleet {
    let fleet = Fleet::new(nodes);
    // A node that is off then costs a second.
    fleet.configure("deadline = \"1s\"");
    fleet.store("file", bytes, "--spread 4/6 --on a,b,c,d,e,f");
    fleet
}

fn shares(status: &Value) -> Vec<u64> {
    let mut shares = Vec::from_iter(
        list(&status["replicas"])
            .iter()
            .map(|replica| replica["share"].as_u64().unwrap()),
    );
    shares.sort_unstable();
    shares
}

#[test]
#[ignore = "takes half a minute or more"]
fn every_pair_of_nodes_can_be_lost_while_a_third_yields_only_to_extraction() {
    let mut fleet = spread(6, 5 * MIB + 1);
    for (first, second) in (0..6).flat_map(|first| (0..first).map(move |second| (first, second))) {
        let (gone, stubborn) = (
            [NODES[first], NODES[second]],
            (0..6)
                .cycle()
                .skip(first + second)
                .find(|at| ![first, second].contains(at))
                .unwrap(),
        );
        gone.iter()
            .for_each(|node| drop(fleet.sh(&format!("mv {node}/store {node}/away"))));
        assert_eq!(fleet.restores("file", "")["method"], "download");
        fleet.sh(&format!(
            "for node in {}; do mv $node/replicas $node/hidden; done",
            gone.join(" ")
        ));
        fleet.start(NODES[stubborn], "--fault no-download");
        assert_eq!(fleet.restores("file", "")["method"], "extract");
        fleet.start(NODES[stubborn], "");
        gone.iter().for_each(|node| {
            drop(fleet.sh(&format!(
                "mv {node}/away {node}/store; mv {node}/hidden {node}/replicas"
            )))
        });
    }
    ["a", "b"].iter().for_each(|node| fleet.kill(node));
    fleet.restores("file", "");
    assert_eq!(
        named(&fleet.run("audit --json").json(), "providers", "c")["would_lose"][0],
        "file"
    );
    fleet.kill("c");
    fleet.run("get file out").exits(4);
    assert!(!fleet.path("out").exists());
}

#[test]
#[ignore = "takes half a minute or more"]
fn good_symbols_pool_across_shares_that_are_each_beyond_mending() {
    let fleet = spread(6, 6 * MIB);
    for (node, start) in NODES.into_iter().zip(0..) {
        let replica = fleet.replica(node);
        damage(&replica, (start % 4..blocks(&replica)).step_by(4));
    }
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    NODES[..3]
        .iter()
        .for_each(|node| zero(&fleet.replica(node).join("data")));
    fleet.run("get file out").exits(3);
    assert!(!fleet.path("out").exists() && fleet.status()["archives"][0]["state"] == "lost");
}

#[test]
fn a_lost_share_is_made_anew_and_a_rotten_one_is_patched() {
    let mut fleet = spread(7, 64 * MIB);
    assert!(
        NODES
            .iter()
            .map(|node| bytes_below(&fleet.replica(node)))
            .sum::<u64>()
            <= 64 * MIB * 18 / 10
    );
    let status = fleet.json("audit");
    assert_eq!(
        (shares(&status), &status["archives"][0]["kind"]),
        (vec![0, 1, 2, 3, 4, 5], &"spread 4/6".into())
    );
    let first = list(&status["replicas"])
        .iter()
        .find(|replica| replica["share"] == 0)
        .unwrap();
    damage(&fleet.replica(first["node"].as_str().unwrap()), [7, 900]);
    fleet.restores("file", "");
    fleet.ok("repair").says("patched 2 blocks");
    zero(&fleet.replica("b").join("data"));
    let mut auditor = fleet.auditor("--period 2s");
    let status = fleet.until(&mut auditor, |status| {
        all_safe(status) && holders(status) == "acdefg"
    });
    assert_eq!(
        (shares(&status).len(), &status["replicas"][5]["share"]),
        (6, &6.into())
    );
    drop(auditor);
    fleet.recover();
    fleet.ok("node rm c");
    fleet.ok("node rm d");
    fleet
        .run("node rm e")
        .exits(1)
        .says("a share that is needed");
    fleet.restores("file", "");
}

#[test]
#[ignore = "takes half a minute or more"]
fn shares_go_to_different_providers_and_status_tells_what_each_is_worth() {
    let mut fleet = Fleet::new(0);
    for (node, provider) in [("a", "x"), ("b", "x"), ("c", "x"), ("d", "y")] {
        fleet.start(node, "");
        fleet.ok(&format!(
            "node add {node} {} --provider {provider}",
            fleet.nodes[node].ticket
        ));
    }
    fleet.sh("mkdir tree; echo one > tree/one; : > tree/none");
    fleet.ok("put tree --name tree --spread 2/3 --scheme bjo");
    assert!(
        fleet
            .ok("put tree --name tree --spread 2/3 --scheme bjo --json")
            .json()["new_bytes"]
            .as_u64()
            < Some(500)
    );
    fleet.restores("tree", "");
    let status = fleet.json("audit");
    assert_eq!(
        (
            &named(&status, "providers", "x")["would_lose"][0],
            &named(&status, "providers", "y")["would_degrade"][0]
        ),
        (&"tree".into(), &"tree".into())
    );
    fleet
        .ok("put tree --name tree --copies 2")
        .says("the one before as spread 2/3 under bjo");
    fleet.ok("ls").says("spread 2/3").says("2 copies");
    fleet
        .run("put tree --name wide --spread 3/6")
        .exits(4)
        .says("only 4 of 6");
    fleet
        .run("put tree --name wider --spread 5/6")
        .exits(1)
        .says("too few nodes");
    fleet.run("put tree --name wrong --spread 7/6").exits(2);
}
