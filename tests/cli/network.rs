//! A node and its owner on hosts of their own, with a bad link between them.

use std::process::Command;

use crate::harness::*;

/// Two network namespaces, joined by a cable.
struct Hosts {
    owner: String,
    node: String,
}

impl Hosts {
    fn new(fleet: &Fleet) -> Hosts {
        let [owner, node] =
            ["owner", "node"].map(|role| format!("holdfast-{}-{role}", std::process::id()));
        let hosts = Hosts {
            owner: owner.clone(),
            node: node.clone(),
        };
        fleet.sh(&format!(
            "ip netns add {owner}; ip netns add {node}
            ip -n {owner} link add cable gso_max_segs 1 type veth peer name cable gso_max_segs 1 \
             netns {node}
            ip -n {owner} address add 192.0.2.1/24 dev cable; ip -n {owner} link set cable up
            ip -n {node} address add 192.0.2.2/24 dev cable; ip -n {node} address add 192.0.2.3/24 \
             dev cable
            ip -n {node} link set cable up; mkdir -p /etc/netns/{owner}"
        ));
        hosts
    }

    /// Drops this many packets in a hundred, each way.
    fn lose(&self, fleet: &Fleet, percent: u32) {
        for host in [&self.owner, &self.node] {
            let rule = format!(
                "meta l4proto udp numgen random mod 1000 lt {} counter drop",
                (10 * percent).min(999)
            );
            let rule = if percent == 100 {
                "meta l4proto udp counter drop"
            } else {
                &rule
            };
            let table = format!(
                "table ip faults {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}"
            );
            fleet.sh(&format!(
                "ip netns exec {host} nft 'flush ruleset; {table}'"
            ));
        }
    }

    fn name_node(&self, address: &str) {
        std::fs::write(
            format!("/etc/netns/{}/hosts", self.owner),
            format!("{address} vault.test\n"),
        )
        .unwrap();
    }

    fn on(host: &str, fleet: &Fleet, arguments: &str) -> Command {
        let mut command = fleet.program("ip");
        command
            .args(["netns", "exec", host, BINARY])
            .args(arguments.split(' '));
        command
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for host in [&self.owner, &self.node] {
            let _ = Command::new("ip").args(["netns", "delete", host]).status();
        }
        let _ = std::fs::remove_dir_all(format!("/etc/netns/{}", self.owner));
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn packet_loss_a_partition_and_a_move_condemn_nobody() {
    let fleet = Fleet::new(0);
    let hosts = Hosts::new(&fleet);
    let serve = |address: &str| {
        let arguments = format!(
            "serve --init --dir a --listen {address}:7440 --advertise vault.test:7440 --allow {}",
            fleet.owner
        );
        Process::spawn(&mut Hosts::on(&hosts.node, &fleet, &arguments))
    };
    let ok = |arguments: &str| Ran::from(&mut Hosts::on(&hosts.owner, &fleet, arguments)).exits(0);
    let mut node = serve("192.0.2.2");
    hosts.name_node("192.0.2.2");
    hosts.lose(&fleet, 5);
    ok(&format!(
        "node add a {}",
        node.wait_for("ticket: ").replace("ticket: ", "")
    ));
    noise(&fleet.path("file"), 8 * MIB);
    ok("put file --name file --on a");
    ok("audit");
    ok("get file out");
    fleet.sh("cmp file out");
    let dropped = fleet
        .sh(&format!(
            "ip netns exec {} nft list ruleset | grep -o 'packets [0-9]*' | cut -c9-",
            hosts.node
        ))
        .out;
    assert!(
        dropped.trim().parse::<u32>().unwrap() > 30,
        "only {dropped} packets were dropped"
    );
    let mut auditor = Process::spawn(&mut Hosts::on(&hosts.owner, &fleet, "run --period 2s"));
    auditor.wait_for("the auditor started");
    hosts.lose(&fleet, 100);
    auditor.wait_for("is unreachable");
    hosts.lose(&fleet, 5);
    auditor.wait_for("answers again");
    fleet.until(&mut auditor, all_safe);
    // The name now leads elsewhere, and nobody tells the auditor.
    drop(node);
    let _node = serve("192.0.2.3");
    auditor.wait_for("is unreachable");
    hosts.name_node("192.0.2.3");
    auditor.wait_for("answers again");
    let status = fleet.until(&mut auditor, all_safe);
    assert_eq!(
        (
            &status["nodes"][0]["failures"],
            list(&status["incidents"]).len()
        ),
        (&0.into(), 0)
    );
}
