//! `audit --full` of a restic repository's mirror on a node, beside restic's own check of it.

use anyhow::{Result, ensure};

use crate::lab::{GIB, Lab, row};

pub fn run() -> Result<()> {
    compare("on disk", &Lab::new()?, Cores::All)?;
    compare("in memory, one core", &Lab::in_memory()?, Cores::One)
}

/// With one, the node and the owner share it.
#[derive(Clone, Copy, PartialEq)]
enum Cores {
    One,
    All,
}

fn compare(setting: &str, lab: &Lab, cores: Cores) -> Result<()> {
    lab.noise("file", GIB)?;
    lab.sh("restic init; restic backup file; rm file")?;
    let node = lab.node("--export mirror=repo")?;
    lab.sh("holdfast adopt repo --name repo --at node:mirror")?;

    let mut pin = "";
    if cores == Cores::One {
        lab.sh(&format!("taskset -a -p -c 0 {}", node.0.id()))?;
        pin = "taskset -c 0";
    }
    let ours = lab.best("", &format!("{pin} holdfast audit --full --json"))?;
    let theirs = lab.best("", &format!("{pin} restic check --read-data --no-lock"))?;

    let checked = ours.report["full"]["flawless_bytes"]
        .as_f64()
        .unwrap_or(0.0);
    ensure!(checked > GIB as f64, "not every block was checked");
    row(&[
        &format!("`audit --full`, {setting}"),
        &format!(
            "{:.2} s, {:.1} GB/s, {} KB",
            ours.seconds,
            checked / ours.seconds / 1e9,
            ours.traffic() / 1000
        ),
        &format!("`restic check --read-data` {:.2} s", theirs.seconds),
        &format!("{:.1}×", theirs.seconds / ours.seconds),
    ]);
    Ok(())
}
