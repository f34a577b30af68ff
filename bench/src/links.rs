//! `get` and `repair` from nodes that are each behind a link of their own.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::lab::{Daemon, Lab, MIB, row};
use crate::link::Link;

const FAST: Link = Link {
    round_trip: Duration::from_millis(20),
    megabits: 80.0,
    lost_per_mille: 0,
};
const SLOW: Link = Link {
    megabits: 8.0,
    ..FAST
};
const LONG: Link = Link {
    round_trip: Duration::from_millis(50),
    megabits: 50.0,
    lost_per_mille: 0,
};
const LOSSY: Link = Link {
    lost_per_mille: 10,
    ..LONG
};

struct Far {
    name: &'static str,
    address: SocketAddr,
    _daemon: Daemon,
}

impl Far {
    fn start(lab: &Lab, name: &'static str) -> Result<Far> {
        let daemon = lab.named_node(name, "")?;
        let listed = lab.run("holdfast node ls --json")?.report;
        let mut nodes = listed["nodes"].as_array().into_iter().flatten();

        let node = nodes.find(|node| node["name"] == name);
        let address = node
            .and_then(|node| node["address"].as_str())
            .context("no address")?
            .parse()?;
        Ok(Far {
            name,
            address,
            _daemon: daemon,
        })
    }

    fn move_behind(&self, lab: &Lab, link: Link) -> Result<()> {
        let address = link.before(self.address)?;
        lab.sh(&format!(
            "holdfast node set-address {} {address}",
            self.name
        ))?;
        Ok(())
    }
}

fn seconds_to_get(lab: &Lab, archive: &str) -> Result<f64> {
    let ran = lab.run(&format!("holdfast get {archive} out"))?;
    lab.sh("cmp file out; rm out")?;
    Ok(ran.seconds)
}

fn compare(work: &str, seconds: f64, plain: &str, plain_seconds: f64) {
    row(&[
        work,
        &format!("{seconds:.1} s"),
        &format!("{plain} {plain_seconds:.1} s"),
        &format!("{:.2}×", plain_seconds / seconds),
    ]);
}

/// To replace a copy that a near node has lost, from those on the `far` nodes.
fn seconds_to_repair(far: &[&'static str]) -> Result<f64> {
    let lab = Lab::new()?;
    let _near = lab.node("")?;
    let nodes = far.iter().map(|name| Far::start(&lab, name));
    let nodes = nodes.collect::<Result<Vec<Far>>>()?;

    lab.noise("file", 128 * MIB)?;
    lab.sh(&format!(
        "holdfast put file --name file --copies {}",
        far.len() + 1
    ))?;
    lab.sh("rm -r node/replicas/*/*; holdfast audit || true")?;
    for node in &nodes {
        node.move_behind(&lab, FAST)?;
    }

    let repair = lab.run("holdfast repair")?;
    ensure!(lab.replicas()? == 1, "the copy was not replaced");
    Ok(repair.seconds)
}

pub fn run() -> Result<()> {
    gets()?;

    let alone = seconds_to_repair(&["a"])?;
    let together = seconds_to_repair(&["a", "b", "c"])?;
    compare(
        "`repair` from three copies, each behind 80 Mbit/s",
        together,
        "one",
        alone,
    );
    Ok(())
}

fn gets() -> Result<()> {
    let lab = Lab::new()?;
    let nodes = [
        Far::start(&lab, "a")?,
        Far::start(&lab, "b")?,
        Far::start(&lab, "c")?,
    ];
    let [a, b, _] = &nodes;

    lab.noise("file", 128 * MIB)?;
    lab.sh("holdfast put file --name one --on a --copies 1
        holdfast put file --name two --on a,b
        holdfast put file --name three --copies 3
        holdfast put file --name shares --spread 2/3
        holdfast put file --name untagged --spread 2/3 --scheme bjo")?;
    nodes
        .iter()
        .try_for_each(|node| node.move_behind(&lab, FAST))?;

    let alone = seconds_to_get(&lab, "one")?;
    compare(
        "Three copies, each behind 80 Mbit/s",
        seconds_to_get(&lab, "three")?,
        "one",
        alone,
    );
    compare(
        "Shares, 2 of 3, likewise",
        seconds_to_get(&lab, "shares")?,
        "one",
        alone,
    );

    compare(
        "The same under `bjo`",
        seconds_to_get(&lab, "untagged")?,
        "one",
        alone,
    );

    for (slow, fast) in [(a, b), (b, a)] {
        slow.move_behind(&lab, SLOW)?;
        fast.move_behind(&lab, FAST)?;
        let work = format!("Two copies, with {} behind 8 Mbit/s", slow.name);
        compare(&work, seconds_to_get(&lab, "two")?, "the fast one", alone);
    }

    a.move_behind(&lab, LONG)?;
    let clean = seconds_to_get(&lab, "one")?;
    a.move_behind(&lab, LOSSY)?;
    compare(
        "50 Mbit/s, 50 ms, 1% lost",
        seconds_to_get(&lab, "one")?,
        "none lost",
        clean,
    );
    Ok(())
}
