//! Who may talk to whom, and changes to the fleet.

use crate::harness::*;

#[test]
fn an_unlisted_owner_gets_nothing_and_is_told_why() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 1000, "--on a");
    fleet.home = "stranger".into();
    fleet.ok("init");
    fleet
        .run(&format!("node add a {}", fleet.tickets()))
        .exits(4)
        .says("does not list this owner's key")
        .says("--allow");
    fleet
        .run("put file --name x --on a")
        .exits(1)
        .says("does not list this owner's key");
    assert_eq!(
        (
            children(&fleet.path("a/replicas")).len(),
            list(&fleet.status()["replicas"]).len()
        ),
        (1, 0)
    );
}

#[test]
fn a_node_with_another_key_is_refused() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 1000, "--on a");
    let ticket = fleet.tickets();
    fleet.kill("a");
    fleet.sh("mv a/node.key saved.key");
    fleet.start("a", "");
    fleet
        .run("get file out")
        .exits(4)
        .says("is not the node that was added");
    fleet
        .run("put file --name other --on a")
        .exits(1)
        .says("is not the node that was added");
    let audit = fleet.run("audit --json").exits(4).json();
    assert_eq!(
        (&audit["nodes"][0]["state"], &audit["nodes"][0]["failures"]),
        (&"unreachable".into(), &0.into())
    );
    fleet
        .run(&format!("node add b {ticket}"))
        .exits(1)
        .says("is not the node that was added");
    // The disk is the same, so its replica is found again under the node's new key.
    fleet.ok(&format!("node add b {}", fleet.tickets()));
    fleet.restores("file", "--from b");
}

#[test]
fn a_node_is_made_only_on_request_and_runs_only_once() {
    let fleet = Fleet::new(1);
    let serve = |dir: &str| {
        fleet.run(&format!(
            "serve --dir {dir} --listen 127.0.0.1:0 --allow {}",
            fleet.owner
        ))
    };
    serve("unmounted")
        .exits(1)
        .says("holds no node")
        .says("--init");
    assert!(!fleet.path("unmounted").exists());
    serve("a").exits(1).says("another node is running");
}

#[test]
fn copies_go_to_different_providers() {
    let mut fleet = Fleet::new(0);
    for (name, provider) in [("a", "x"), ("b", "x"), ("c", "x"), ("d", "y")] {
        fleet.start(name, "");
        fleet.ok(&format!(
            "node add {name} {} --provider {provider}",
            fleet.nodes[name].ticket
        ));
    }
    ["one", "two", "three"]
        .iter()
        .for_each(|name| fleet.store(name, 1000, ""));
    assert_eq!(
        ["a", "b", "c", "d"].map(|node| fleet.replicas(node).len()),
        [1, 1, 1, 3]
    );
    fleet.store("lone", 1000, "--on a,b");
    let status = fleet.status();
    assert_eq!(
        named(&status, "providers", "x")["would_lose"],
        serde_json::json!(["lone"])
    );
    assert_eq!(
        list(&named(&status, "providers", "y")["would_degrade"]).len(),
        3
    );
}

#[test]
fn a_node_is_found_by_name_by_ipv6_and_after_a_move() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", 1000, "--on a");
    fleet.configure("deadline = '2s'");
    for (listen, host) in [("[::1]:0", "[::1]"), ("127.0.0.1:0", "localhost")] {
        fleet.nodes.get_mut("a").unwrap().address = listen.into();
        fleet.start("a", "");
        fleet
            .run("audit")
            .exits(4)
            .says("tried")
            .says("firewall blocks UDP");
        fleet.ok(&format!(
            "node set-address a {host}:{}",
            fleet.tickets().rsplit(':').next().unwrap()
        ));
        fleet.ok("audit");
    }
}

#[test]
fn draining_moves_everything_and_rm_guards_the_last_replica() {
    let mut fleet = Fleet::new(1);
    fleet.store("file", MIB, "--on a");
    fleet
        .run("node rm a")
        .exits(1)
        .says("last good replica")
        .says("drain");
    fleet
        .run("node drain a")
        .exits(4)
        .says("still holds 1 replica");
    fleet.add("b", "");
    fleet.ok("node drain a").says("is empty");
    assert_eq!(
        (fleet.replicas("a").len(), holders(&fleet.status())),
        (0, "b".into())
    );
    fleet.ok("node rm a");
    fleet.ok("node rm b --force");
    fleet.run("get file out").exits(4);
    fleet.add("b", "");
    fleet.restores("file", "");
}

#[test]
fn an_append_only_node_keeps_what_is_removed() {
    let mut fleet = Fleet::new(0);
    fleet.add("a", "--append-only");
    fleet.store("file", 1000, "--on a");
    fleet.run("rm file").exits(4).says("append-only");
    fleet.ok("repair");
    assert_eq!(
        (
            fleet.replicas("a").len(),
            list(&fleet.status()["archives"]).len()
        ),
        (1, 0)
    );
    fleet.start("a", "");
    fleet.ok("repair");
    assert_eq!(fleet.replicas("a").len(), 0);
}

#[test]
fn a_quota_refuses_uploads_and_nothing_else() {
    let mut fleet = Fleet::new(0);
    fleet.add("a", "--quota 3MiB");
    fleet.store("one", 2 * MIB, "--on a");
    fleet
        .run("put one --name two --on a")
        .exits(1)
        .says("is full")
        .says("quota");
    fleet.ok("audit");
    fleet.restores("one", "");
    fleet.ok("rm one");
    fleet.ok("put one --name two --on a");
}

#[test]
fn copies_at_one_provider_are_warned_of() {
    let mut fleet = Fleet::new(1);
    for name in ["b", "c"] {
        fleet.start(name, "");
        fleet.ok(&format!(
            "node add {name} {} --provider cloud",
            fleet.nodes[name].ticket
        ));
    }
    assert_eq!(
        fleet.json("node ls")["nodes"][1]["ticket"],
        fleet.nodes["b"].ticket
    );
    noise(&fleet.path("file"), 10);
    assert_eq!(fleet.ok("put file --name apart").err, "");
    fleet
        .ok("put file --name together --on b,c")
        .says("not survive the loss of provider \"cloud\"");
}
