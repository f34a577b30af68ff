//! A whole fleet in one process, and an incident. The nodes are harmed from outside; the auditor
//! learns of it only by asking them.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster::{
    Config, Destination, Doing, Error, FleetFault, Get, Home, Owner, Put, Result, Silent, Source,
    Wishes,
};
use node::{Fault, Node, Options};
use por::{BLOCK, Scheme};
use serde::Serialize;
use snapshot::{ArchiveState, Outcome, Snapshot};
use tempfile::TempDir;
use tokio::runtime::Handle;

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
/// Places in `NODES`.
const BERLIN: usize = 1;
const CELLAR: usize = 2;

struct Archive {
    name: &'static str,
    scheme: Scheme,
    nodes: &'static [&'static str],
}

const ARCHIVES: [Archive; 2] = [
    Archive {
        name: "photos",
        scheme: Scheme::SW,
        nodes: &["attic", "berlin", "dublin"],
    },
    Archive {
        name: "ledger",
        scheme: Scheme::BJO,
        nodes: &["cellar"],
    },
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

/// An archive as it came back.
#[derive(Serialize)]
pub struct Restored {
    pub name: &'static str,
    pub bytes: u64,
    /// Whether it equals the original.
    pub identical: bool,
}

pub struct Fleet {
    pub owner: Arc<Owner>,
    nodes: Vec<Node>,
    original: PathBuf,
    bytes: u64,
    runtime: Handle,
    folder: TempDir,
}

impl Fleet {
    pub fn start(context: &Context, original: PathBuf) -> Result<Fleet> {
        let file = original
            .metadata()
            .doing(|| format!("read {}", original.display()))?;
        if !file.is_file() {
            let message = format!("{} is not a file", original.display());
            return Err(Error::usage(message).hint("name a file, or none"));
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
        let home = Home::new(folder.path().join("home"));
        let owner = context.tie(Owner::init(home, config, runtime.clone())?);

        let mut nodes = Vec::new();
        for (name, provider) in NODES {
            let options = Options::local(folder.path().join(name), owner.id());
            let node = runtime
                .block_on(Node::start(options))
                .map_err(|error| Error::refused(error.message).hint(error.hint))?;
            if let Some(trouble) =
                owner.add_node(name, &node.ticket(), Some(provider), &Default::default())?
            {
                return Err(trouble);
            }
            nodes.push(node);
        }

        output::mute_log();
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
                return Err(
                    Error::new(FleetFault::InDoubt, "the fleet did not recover in time")
                        .hint("see the events above, and check the free space for temporary files"),
                );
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
            self.pause(narrator, 2)?;
            harm()?;
        }

        self.wait(narrator, |snapshot| {
            is_mended(snapshot, node) && all_safe(snapshot)
        })?;
        self.pause(narrator, 3)
    }

    pub fn play(&self, narrator: &dyn Narrator) -> Result<()> {
        narrator.say(&format!(
            "Storing {} twice: as photos under sw, 3 copies; as ledger under bjo, 1 copy.",
            size(self.bytes)
        ));
        for archive in &ARCHIVES {
            self.store(archive)?;
        }

        // It runs until the process ends, so that the last scene stays live.
        let _auditor = self.owner.start_auditor()?;
        self.wait(narrator, all_safe)?;
        self.pause(narrator, 4)?;

        self.attic_rots(narrator)?;
        self.cellar_lies(narrator)?;
        self.berlin_goes_offline(narrator)?;

        narrator.say("Every archive is safe again.");
        self.pause(narrator, 3)
    }

    fn store(&self, archive: &Archive) -> Result<()> {
        let put = Put {
            name: archive.name.into(),
            wishes: Wishes {
                on: archive.nodes.iter().map(|&node| node.into()).collect(),
                scheme: Some(archive.scheme),
                ..Wishes::default()
            },
            ..Put::default()
        };

        self.owner
            .put(Source::Path(&self.original), &put, &Silent)?;
        Ok(())
    }

    fn attic_rots(&self, narrator: &dyn Narrator) -> Result<()> {
        let story = "The disk of attic rots: 2% of its blocks go bad.";
        let replicas = self.folder.path().join("attic/replicas");

        self.act(narrator, "attic", story, || {
            rot(&replicas).doing(|| "damage the demo's files")
        })
    }

    fn cellar_lies(&self, narrator: &dyn Narrator) -> Result<()> {
        let story = "cellar, with the only copy of ledger, refuses downloads and lies in 20% of \
                     its answers.";

        self.act(narrator, "cellar", story, || {
            self.nodes[CELLAR].set_faults(vec![Fault::NoDownload, Fault::Lie(0.2)]);
            Ok(())
        })
    }

    fn berlin_goes_offline(&self, narrator: &dyn Narrator) -> Result<()> {
        let story =
            "berlin goes offline. It is not condemned, but after the grace time it is replaced.";

        self.act(narrator, "berlin", story, || {
            self.runtime.block_on(self.nodes[BERLIN].stop());
            Ok(())
        })
    }

    pub fn restore_all(&self) -> Result<Vec<Restored>> {
        ARCHIVES
            .iter()
            .map(|archive| self.restore(archive.name))
            .collect()
    }

    fn restore(&self, name: &'static str) -> Result<Restored> {
        let out = self.folder.path().join(name);
        let get = Get {
            name: name.into(),
            ..Get::default()
        };
        let got = self.owner.get(&get, Destination::Path(&out), &Silent)?;

        let identical = same_bytes(&self.original, &out).doing(|| "compare the files")?;
        Ok(Restored {
            name,
            bytes: got.bytes,
            identical,
        })
    }
}

impl Drop for Fleet {
    /// The auditor must not write into the folder while that is being removed.
    fn drop(&mut self) {
        self.owner.stop();
        self.owner.leave();
    }
}

fn is_mended(snapshot: &Snapshot, node: &str) -> bool {
    snapshot.incidents.iter().any(|incident| {
        incident.node.as_deref() == Some(node) && incident.outcome == Outcome::Resolved
    })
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
        for entry in fs::read_dir(path)? {
            rot(&entry?.path())?;
        }
        return Ok(());
    }

    let file = File::options().write(true).open(path)?;
    if path.ends_with("tags") {
        return Ok(());
    }

    let blocks = file.metadata()?.len() / BLOCK as u64;
    for block in (0..blocks).step_by(ROT) {
        file.write_all_at(b"bit rot, bit rot", block * BLOCK as u64)?;
    }
    Ok(())
}

fn same_bytes(a: &Path, b: &Path) -> io::Result<bool> {
    let mut a = BufReader::new(File::open(a)?);
    let mut b = BufReader::new(File::open(b)?);

    loop {
        let left = a.fill_buf()?;
        let right = b.fill_buf()?;
        let length = left.len().min(right.len());
        if length == 0 || left[..length] != right[..length] {
            return Ok(left.is_empty() && right.is_empty());
        }

        a.consume(length);
        b.consume(length);
    }
}
