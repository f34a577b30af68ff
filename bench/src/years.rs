//! A year of nightly backups of a changing tree, as cron would run them, with one copy on one node.

use std::fs;

use anyhow::{Context, Result};
use por::{Seed, Stream};
use serde_json::Value;

use crate::lab::{Lab, MIB, row};
use crate::plot::{self, Chart, Line};

const NIGHTS: u64 = 365;
const FILES: u64 = 1000;
const LARGEST_FILE: u64 = 200_000;
const DUMP: u64 = 2 * MIB;

/// Of the files, each night.
const REWRITTEN: u64 = 6;
const ADDED: u64 = 3;
const DELETED: u64 = 2;

const RETENTION: &str = "--keep-daily 7 --keep-weekly 4 --keep-monthly 12";

struct Tree<'a> {
    lab: &'a Lab,
    random: Stream,
    names: Vec<String>,
    made: u64,
}

/// The uploads are sums up to that night.
#[derive(Clone, Copy, Default)]
struct Night {
    replicas: u64,
    audit_bytes: u64,
    node_bytes: u64,
    by_put: u64,
    by_tiers: u64,
    by_compaction: u64,
}

impl Tree<'_> {
    fn write(&mut self, name: &str, bytes: u64) -> Result<()> {
        let path = self.lab.path(name);
        fs::create_dir_all(path.parent().context("no folder")?)?;
        Ok(fs::write(path, self.random.bytes(bytes as usize))?)
    }

    fn rewrite(&mut self, name: &str) -> Result<()> {
        let bytes = 1 + self.random.below(LARGEST_FILE);
        self.write(name, bytes)
    }

    fn add(&mut self) -> Result<()> {
        self.made += 1;
        let name = format!("tree/{}/{}", self.made % 30, self.made);
        self.rewrite(&name)?;
        self.names.push(name);
        Ok(())
    }

    fn pick(&mut self) -> usize {
        self.random.below(self.names.len() as u64) as usize
    }

    fn change(&mut self) -> Result<()> {
        for _ in 0..REWRITTEN {
            let place = self.pick();
            self.rewrite(&self.names[place].clone())?;
        }
        for _ in 0..DELETED {
            let place = self.pick();
            fs::remove_file(self.lab.path(&self.names.swap_remove(place)))?;
        }

        (0..ADDED).try_for_each(|_| self.add())?;
        self.write("tree/dump", DUMP)
    }
}

fn sent(report: &Value) -> u64 {
    report["traffic"]["sent"].as_u64().unwrap_or_default()
}

/// With no `retention`, every version is kept.
fn play(retention: Option<&str>) -> Result<Vec<Night>> {
    let lab = Lab::new()?;
    let _node = lab.node("")?;
    let mut tree = Tree {
        lab: &lab,
        random: Stream::new(&Seed([15; 32])),
        names: Vec::new(),
        made: 0,
    };
    (0..FILES).try_for_each(|_| tree.add())?;

    let mut nights = Vec::new();
    let mut night = Night::default();
    for number in 0..NIGHTS {
        let holdfast = |line: &str| {
            lab.run(&format!(
                "env NO_FAKE_STAT=1 faketime -f +{number}d holdfast {line} --json"
            ))
        };

        tree.change()?;
        night.by_put += sent(&holdfast("put tree --name tree --copies 1")?.report);
        if let Some(rules) = retention {
            holdfast(&format!("rm tree {rules}"))?;
        }

        // A night on which both happen counts as compaction.
        let repair = holdfast("repair")?.report;
        let merges = repair["repairs"].as_array().context("no repairs")?;
        if merges.iter().any(|merge| {
            merge["cause"]
                .as_str()
                .is_some_and(|cause| cause.contains("no version"))
        }) {
            night.by_compaction += sent(&repair);
        } else {
            night.by_tiers += sent(&repair);
        }

        let audit = holdfast("audit")?;
        night.audit_bytes = audit.traffic();
        night.replicas = lab.replicas()?;
        night.node_bytes = lab.node_bytes()?;
        nights.push(night);
    }

    lab.sh("holdfast get tree out; diff -r tree out")?;
    Ok(nights)
}

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

fn print(title: &str, nights: &[Night]) {
    println!("\n{title}. Uploads are sums up to that night.\n");
    row(&[
        "Night",
        "Replicas",
        "Audit, KB",
        "On the node, MB",
        "Uploaded by put, MB",
        "By tiers",
        "By compaction",
    ]);
    row(&["---"; 7]);

    for (number, night) in (1..).zip(nights) {
        if number == 1 || number % 30 == 0 || number == NIGHTS {
            let sizes = [
                night.node_bytes,
                night.by_put,
                night.by_tiers,
                night.by_compaction,
            ];
            let [node, put, tiers, compaction] =
                sizes.map(|bytes| format!("{:.0}", megabytes(bytes)));
            let audit = (night.audit_bytes / 1000).to_string();
            row(&[
                &number.to_string(),
                &night.replicas.to_string(),
                &audit,
                &node,
                &put,
                &tiers,
                &compaction,
            ]);
        }
    }

    let last = nights.last().copied().unwrap_or_default();
    let most = nights
        .iter()
        .map(|night| night.replicas)
        .max()
        .unwrap_or_default();
    println!(
        "\nAt most {most} replicas. Each byte was uploaded {:.2} more times by tiers, and {:.2} by compaction.",
        last.by_tiers as f64 / last.by_put as f64,
        last.by_compaction as f64 / last.by_put as f64
    );
}

pub fn run() -> Result<()> {
    let pruned = play(Some(RETENTION))?;
    print(&format!("With `rm {RETENTION}`"), &pruned);
    let all_kept = play(None)?;
    print("With every version kept", &all_kept);

    let chart = |title: &'static str, value: fn(&Night) -> f64| Chart {
        title,
        lines: vec![
            Line {
                name: "with retention",
                colour: "#0b62a4",
                values: pruned.iter().map(value).collect(),
            },
            Line {
                name: "all versions kept",
                colour: "#d9730d",
                values: all_kept.iter().map(value).collect(),
            },
        ],
    };
    let charts = [
        chart("Replicas", |night| night.replicas as f64),
        chart("Audit, KB", |night| night.audit_bytes as f64 / 1e3),
        chart("On the node, MB", |night| megabytes(night.node_bytes)),
        chart("Uploaded so far, MB", |night| {
            megabytes(night.by_put + night.by_tiers + night.by_compaction)
        }),
    ];

    fs::create_dir_all("target")?;
    Ok(fs::write("target/years.svg", plot::svg(&charts))?)
}
