//! Storing and restoring, synced, beside other backup tools and beside a plain copy.

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;

use crate::echo;
use crate::lab::{GIB, Lab, row, timed};

/// Real files of all sizes, most of them small, which any machine has.
const TREE: &str = "/usr/share";

/// Lines for the shell. What is stored is called `source`, and comes back as `out/source`.
struct Tool {
    name: &'static str,
    /// The folder that it stores in.
    folder: &'static str,
    begin: &'static str,
    store: &'static str,
    restore: &'static str,
    end: &'static str,
}

const OURS: [Tool; 2] = [
    Tool {
        name: "Holdfast, a node",
        folder: "node",
        begin: "",
        store: "holdfast put source --name source --copies 1 --on node",
        restore: "holdfast get source out/source",
        end: "holdfast rm source",
    },
    Tool {
        name: "Holdfast, a folder",
        folder: "folder",
        begin: "",
        store: "holdfast put source --name source --copies 1 --on folder",
        restore: "holdfast get source out/source",
        end: "holdfast rm source",
    },
];

const PEERS: [Tool; 4] = [
    Tool {
        name: "restic",
        folder: "repo",
        begin: "restic init",
        store: "restic backup source",
        restore: "restic restore latest --target out",
        end: "rm -rf repo cache",
    },
    Tool {
        name: "rustic",
        folder: "repo",
        begin: "rustic init",
        store: "rustic backup source",
        restore: "rustic restore latest out",
        end: "rm -rf repo cache",
    },
    Tool {
        name: "bupstash",
        folder: "repo",
        begin: "bupstash init; bupstash new-key -o key",
        store: "bupstash put --no-send-log source",
        restore: "if [ -f source ]; then bupstash get 'id=*' > out/source
            else mkdir out/source; bupstash restore --into out/source 'id=*'; fi",
        end: "rm -rf repo cache key",
    },
    Tool {
        name: "`cp`",
        folder: "repo",
        begin: "mkdir repo",
        store: "cp -a --reflink=never source repo",
        restore: "cp -a --reflink=never repo/source out",
        end: "rm -rf repo",
    },
];

#[derive(Clone, Copy)]
struct Seconds {
    store: f64,
    /// With whatever the tool has left in the page cache.
    restore_at_once: f64,
    restore_from_disk: f64,
}

impl Seconds {
    const NONE: Seconds = Seconds {
        store: f64::MAX,
        restore_at_once: f64::MAX,
        restore_from_disk: f64::MAX,
    };

    fn least(self, other: Seconds) -> Seconds {
        Seconds {
            store: self.store.min(other.store),
            restore_at_once: self.restore_at_once.min(other.restore_at_once),
            restore_from_disk: self.restore_from_disk.min(other.restore_from_disk),
        }
    }

    fn all(self) -> [f64; 3] {
        [self.store, self.restore_at_once, self.restore_from_disk]
    }
}

fn synced(lab: &Lab, line: &str) -> Result<f64> {
    lab.sh("sync")?;
    let (seconds, outcome) = timed(|| lab.sh(&format!("{line}\nsync")));
    outcome?;
    Ok(seconds)
}

fn evict_below(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let kind = entry.file_type()?;
        if kind.is_dir() {
            evict_below(&entry.path())?;
        } else if kind.is_file() {
            writeback::evict_all(&File::open(entry.path())?);
        }
    }
    Ok(())
}

impl Tool {
    fn restore(&self, lab: &Lab) -> Result<f64> {
        lab.sh("rm -rf out; mkdir out")?;
        synced(lab, self.restore)
    }

    fn measure(&self, lab: &Lab) -> Result<Seconds> {
        lab.sh(self.begin)?;
        lab.sh("find source -type f -exec cat {} + > /dev/null")?;
        let store = synced(lab, self.store)?;
        let restore_at_once = self.restore(lab)?;

        evict_below(&lab.path(self.folder))?;
        let restore_from_disk = self.restore(lab)?;

        lab.sh("diff -r --no-dereference source out/source; rm -rf out")?;
        lab.sh(self.end)?;
        Ok(Seconds {
            store,
            restore_at_once,
            restore_from_disk,
        })
    }
}

/// The tools take turns in each round, since a shared machine's speed wanders.
fn compare(lab: &Lab, title: &str, rounds: usize) -> Result<()> {
    let _node = lab.node("")?;
    lab.sh("mkdir folder; holdfast node add folder $PWD/folder")?;

    let mut ours = [Seconds::NONE; OURS.len()];
    let mut peers = [Seconds::NONE; PEERS.len()];
    for _ in 0..rounds {
        for (tool, best) in OURS
            .iter()
            .chain(&PEERS)
            .zip(ours.iter_mut().chain(&mut peers))
        {
            *best = best.least(tool.measure(lab)?);
        }
    }

    row(&[
        title,
        "Storing",
        "Restoring at once",
        "Restoring from the disk",
    ]);
    for (tool, seconds) in OURS.iter().zip(ours) {
        let [store, at_once, from_disk] = seconds.all().map(|seconds| format!("{seconds:.1} s"));
        row(&[tool.name, &store, &at_once, &from_disk]);
    }
    for (tool, seconds) in PEERS.iter().zip(peers) {
        let [store, at_once, from_disk] = [0, 1, 2].map(|work| {
            let theirs = seconds.all()[work];
            let [node, folder] = ours.map(|ours| theirs / ours.all()[work]);
            format!("{theirs:.1} s: {node:.2}×, {folder:.2}×")
        });
        row(&[tool.name, &store, &at_once, &from_disk]);
    }
    Ok(())
}

pub fn file() -> Result<()> {
    let lab = Lab::new()?;
    lab.noise("source", GIB)?;
    compare(&lab, "1 GiB", 3)?;

    let bare = echo::seconds_to_send(GIB)?;
    row(&[
        "QUIC alone, from memory to nowhere",
        &format!("{bare:.1} s"),
        "",
        "",
    ]);
    Ok(())
}

pub fn tree() -> Result<()> {
    let lab = Lab::new()?;
    // What only its owner may read is left out.
    lab.sh(&format!("cp -R {TREE} source || test -d source"))?;

    let files = lab.number("find source -type f | wc -l")?;
    let mib = lab.number("du -s --apparent-size -m source | cut -f1")?;
    compare(&lab, &format!("{files} files, {mib} MiB"), 1)
}
