//! What large folders, many files and many nights cost, with one copy on one node.

use std::fs;

use anyhow::Result;
use por::{Seed, Stream};

use crate::lab::{Lab, MIB, row};

/// Writes files that all differ.
struct Files<'a> {
    lab: &'a Lab,
    random: Stream,
}

impl Files<'_> {
    fn write(&mut self, folder: &str, name: u64, bytes: u64) -> Result<()> {
        let folder = self.lab.path(folder);
        fs::create_dir_all(&folder)?;
        Ok(fs::write(
            folder.join(name.to_string()),
            self.random.bytes(bytes as usize),
        )?)
    }
}

const PUT: &str = "holdfast put tree --name tree --copies 1 --json";

fn in_a_lab(measure: fn(&Lab, &mut Files) -> Result<()>) -> Result<()> {
    let lab = Lab::new()?;
    lab.sh("mkdir mirror")?;
    let _node = lab.node("--export mirror=mirror")?;
    measure(
        &lab,
        &mut Files {
            lab: &lab,
            random: Stream::new(&Seed([16; 32])),
        },
    )
}

fn large_folder(lab: &Lab, files: &mut Files) -> Result<()> {
    (0..192).try_for_each(|name| files.write("tree", name, 16 * MIB))?;
    files.write("tree", 1000, 5000)?;

    let put = lab.run(PUT)?;
    row(&[
        "3 GiB in files of 16 MiB",
        &format!("{} replicas, in {} MiB of memory", lab.replicas()?, put.mib),
    ]);

    let small = lab
        .run("holdfast get tree small --path 1000 --json")?
        .traffic();
    let large = lab
        .run("holdfast get tree large --path 7 --json")?
        .traffic();
    row(&[
        "Restoring one file of 5 KB from it",
        &format!("{} KB", small / 1000),
    ]);
    row(&[
        "And one of 16 MiB",
        &format!("{:.2} times its size", large as f64 / (16 * MIB) as f64),
    ]);
    lab.sh("cmp small tree/1000; cmp large tree/7").map(drop)
}

fn million_files(lab: &Lab, files: &mut Files) -> Result<()> {
    for name in 0..1_000_000 {
        files.write(&format!("tree/{}", name / 1000), name, 20)?;
    }
    let first = lab.run(PUT)?;
    row(&[
        "A put of a million files",
        &format!("{} MiB of memory", first.mib),
    ]);

    files.write("tree/500", 500_000, 21)?;
    let second = lab.run(PUT)?;
    let [sent, received] = ["sent", "received"]
        .map(|way| second.report["traffic"][way].as_f64().unwrap_or_default() / 1e6);
    row(&[
        "Again, with one changed",
        &format!(
            "{} MiB of memory, {sent:.1} MB sent, {received:.0} MB received",
            second.mib
        ),
    ]);
    Ok(())
}

fn thousand_nights(lab: &Lab, files: &mut Files) -> Result<()> {
    (0..100).try_for_each(|name| files.write("tree/old", name, 100_000))?;

    let mut most = 0;
    for night in 1..=1000 {
        files.write("tree/new", night, 50_000)?;
        lab.sh(&format!("{PUT}; holdfast repair"))?;
        most = most.max(lab.replicas()?);
    }

    row(&[
        "1,000 nights, all kept",
        &format!("{} replicas, and never over {most}", lab.replicas()?),
    ]);
    lab.sh("holdfast get tree out; diff -r tree out; holdfast get tree first --version 1")
        .map(drop)
}

fn only_the_last_is_kept(lab: &Lab, files: &mut Files) -> Result<()> {
    const COUNT: u64 = 200;
    const BYTES: u64 = 100_000;
    (0..COUNT).try_for_each(|name| files.write("tree", name, BYTES))?;

    let mut most = 0;
    for _ in 0..60 {
        for _ in 0..COUNT / 10 {
            let name = files.random.below(COUNT);
            files.write("tree", name, BYTES)?;
        }
        lab.sh(&format!(
            "{PUT}; holdfast rm tree --keep 1; holdfast repair"
        ))?;
        most = most.max(lab.node_bytes()?);
    }

    let ratio = most as f64 / (COUNT * BYTES) as f64;
    row(&[
        "60 nights with `rm --keep 1`, a tenth rewritten in each",
        &format!("at most {ratio:.2} times the live data"),
    ]);
    Ok(())
}

fn adoptions(lab: &Lab, files: &mut Files) -> Result<()> {
    lab.sh("restic init")?;
    for night in 0..30 {
        files.write("tree", night, if night == 0 { 100 * MIB } else { 8 * MIB })?;
        lab.sh("restic backup tree; cp -an repo mirror/; holdfast adopt repo --name repo --at node:mirror/repo; holdfast repair")?;
    }

    row(&[
        "A restic repository, adopted for 30 nights",
        &format!("{} replicas", lab.replicas()?),
    ]);
    lab.sh("holdfast audit").map(drop)
}

pub fn run() -> Result<()> {
    row(&["Use", "Cost"]);
    row(&["---"; 2]);

    let measures = [
        large_folder,
        only_the_last_is_kept,
        adoptions,
        million_files,
        thousand_nights,
    ];
    measures.into_iter().try_for_each(in_a_lab)
}
