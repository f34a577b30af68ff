//! A whole fleet in one process, and an incident. The nodes are harmed from outside; the auditor
//! learns of it only by asking them.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster::{
    Auditor, Config, Destination, Doing, Error, Get, Home, Owner, Put, Result, Silent, Source,
};
use node::{Fault, Node, Options};
use por::{BLOCK, Scheme};
use snapshot::{ArchiveState, Outcome, Snapshot};
use tempfile::TempDir;

use crate::context::Context;
use crate::output::{self, size};

const NODES: [(&str, &str); 6] = [
    ("attic", "home"),
    ("berlin", "eu-host"),
    ("cellar", "office"),
    ("dublin", "eu-cloud"),
    ("eugene", "us-host"),
    ("fargo", "us-cloud"),
];
const ARCHIVES: [(&str, Scheme, &[&str]); 2] = [
    ("photos", Scheme::SW, &["attic", "berlin", "dublin"]),
    ("ledger", Scheme::BJO, &["cellar"]),
];
/// One block in this many rots.
const ROT: usize = 50;

pub trait Narrator: Sync {
    fn say(&self, text: &str);
    /// Called often. False skips the rest of the story.
    fn go_on(&self) -> bool;

    /// Whether someone reads along, and needs time for it.
    fn is_watched(&self) -> bool {
        false
    }
}

pub struct Fleet {
    pub owner: Arc<Owner>,
    nodes: Vec<Node>,
    original: PathBuf,
    bytes: u64,
    runtime: tokio::runtime::Handle,
    folder: TempDir,
}

impl Fleet {
    pub fn start(context: &Context, original: PathBuf) -> Result<Fleet> {
        let file = original
            .metadata()
            .doing(|| format!("read {}", original.display()))?;
        if !file.is_file() {
            return Err(
                Error::usage(format!("{} is not a file", original.display()))
                    .hint("name a file, or none"),
            );
        }
        let folder = tempfile::Builder::new()
            .prefix("holdfast-demo-")
            .tempdir()
            .doing(|| "make a temporary folder")?;
        let config = Config {
            period: Duration::from_secs(3),
            grace: Duration::from_secs(9),
            ..Config::default()
        };
        let runtime = context.runtime().clone();
        let owner = context.tie(Owner::init(
            Home::new(folder.path().join("home")),
            config,
            runtime.clone(),
        )?);
        let mut nodes = Vec::new();
        for (name, provider) in NODES {
            let started = runtime.block_on(Node::start(Options::local(
                folder.path().join(name),
                owner.id(),
            )));
            let node = started.map_err(|error| Error::failed(error.message).hint(error.hint))?;
            owner
                .add_node(name, &node.ticket(), Some(provider))?
                .map_or(Ok(()), Err)?;
            nodes.push(node);
        }
        output::mute_log(true);
        Ok(Fleet {
            owner,
            nodes,
            original,
            bytes: file.len(),
            runtime,
            folder,
        })
    }

    /// Waits until `done`, or the narrator has had enough.
    fn wait(&self, narrator: &dyn Narrator, done: impl Fn(&Snapshot) -> bool) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(300 + self.bytes / 1_000_000);
        while narrator.go_on() && !done(&self.owner.snapshot()?) {
            if self.owner.is_stopping() {
                return Err(Error::interrupted());
            }
            if Instant::now() > deadline {
                return Err(Error::failed("the fleet did not recover in time")
                    .hint("see the events above, and check the free space for temporary files"));
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    fn pause(&self, narrator: &dyn Narrator, seconds: u64) -> Result<()> {
        let until = Instant::now() + Duration::from_secs(seconds);
        self.wait(narrator, |_| {
            !narrator.is_watched() || Instant::now() > until
        })
    }

    /// Harms a node, and waits until the fleet has got over it.
    fn act(
        &self,
        narrator: &dyn Narrator,
        node: &str,
        story: &str,
        harm: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if narrator.go_on() {
            narrator.say(story);
            self.pause(narrator, 2).and_then(|()| harm())?;
        }
        let mended = |snapshot: &Snapshot| {
            snapshot.incidents.iter().any(|incident| {
                incident.node.as_deref() == Some(node) && incident.outcome == Outcome::Resolved
            })
        };
        self.wait(narrator, |snapshot| mended(snapshot) && all_safe(snapshot))?;
        self.pause(narrator, 3)
    }

    pub fn play(&self, narrator: &dyn Narrator) -> Result<()> {
        narrator.say(&format!(
            "Storing {} twice: as photos under sw, 3 copies; as ledger under bjo, 1 copy.",
            size(self.bytes)
        ));
        for (name, scheme, nodes) in ARCHIVES {
            let put = Put {
                name: name.into(),
                on: nodes.iter().map(|&node| node.into()).collect(),
                scheme: Some(scheme),
                ..Put::default()
            };
            self.owner
                .put(Source::Path(&self.original), &put, &Silent)?;
        }
        // It runs until the process ends, so that the last scene stays live.
        let _auditor = Auditor::start(self.owner.clone())?;
        self.wait(narrator, all_safe)
            .and_then(|()| self.pause(narrator, 4))?;
        let rot =
            || rot(&self.folder.path().join("attic/replicas")).doing(|| "damage the demo's files");
        self.act(
            narrator,
            "attic",
            "The disk of attic rots: 2% of its blocks go bad.",
            rot,
        )?;
        self.act(
            narrator,
            "cellar",
            "cellar, with the only copy of ledger, refuses downloads and lies in 20% of its \
             answers.",
            || {
                self.nodes[2].set_faults(vec![Fault::NoDownload, Fault::Lie(0.2)]);
                Ok(())
            },
        )?;
        self.act(
            narrator,
            "berlin",
            "berlin goes offline. It is not condemned, but after the grace time it is replaced.",
            || {
                self.runtime.block_on(self.nodes[1].stop());
                Ok(())
            },
        )?;
        narrator.say("Every archive is safe again.");
        self.pause(narrator, 3)
    }

    /// For each archive: its name, its size, and whether it equals the original.
    pub fn restore(&self) -> Result<Vec<(&'static str, u64, bool)>> {
        let restore = |(name, ..): (&'static str, Scheme, &[&str])| {
            let out = self.folder.path().join(name);
            let got = self.owner.get(
                &Get {
                    name: name.into(),
                    ..Get::default()
                },
                Destination::Path(&out),
                &Silent,
            )?;
            Ok((
                name,
                got.bytes,
                same(&self.original, &out).doing(|| "compare the files")?,
            ))
        };
        ARCHIVES.into_iter().map(restore).collect()
    }
}

impl Drop for Fleet {
    /// The auditor must not write into the folder while that is being removed.
    fn drop(&mut self) {
        self.owner.stop();
        self.owner.leave();
    }
}

fn all_safe(snapshot: &Snapshot) -> bool {
    snapshot
        .archives
        .iter()
        .all(|archive| archive.state == ArchiveState::Safe)
}

/// Spoils blocks in every part below `path` that is at least a block long.
fn rot(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return fs::read_dir(path)?.try_for_each(|entry| rot(&entry?.path()));
    }
    let file = File::options().write(true).open(path)?;
    let blocks = if path.ends_with("tags") {
        0
    } else {
        file.metadata()?.len() / BLOCK as u64
    };
    (0..blocks)
        .step_by(ROT)
        .try_for_each(|block| file.write_all_at(b"bit rot, bit rot", block * BLOCK as u64))
}

fn same(a: &Path, b: &Path) -> io::Result<bool> {
    let (mut a, mut b) = (
        BufReader::new(File::open(a)?),
        BufReader::new(File::open(b)?),
    );
    loop {
        let (left, right) = (a.fill_buf()?, b.fill_buf()?);
        let length = left.len().min(right.len());
        if length == 0 || left[..length] != right[..length] {
            return Ok(left.is_empty() && right.is_empty());
        }
        a.consume(length);
        b.consume(length);
    }
}
