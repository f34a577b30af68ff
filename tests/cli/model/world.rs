//! The fleet of a history, how its commands are run, and what is checked after each step.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};

use por::Stream;
use rustix::process::{Pid, Signal, kill_process};
use tokio::runtime::Runtime;
use wire::Request;

use super::ledger::{Files, Ledger, Name};
use super::oracle::{Opened, read_files};
use crate::harness::*;

pub const HOMES: [&str; 2] = ["home", "laptop"];
pub const NODES: [&str; 4] = ["a", "b", "c", "d"];
pub const MIRRORED: [&str; 2] = ["a", "b"];
pub const ADOPTED: &str = "repo";

#[derive(Clone, Copy, PartialEq)]
pub enum Gate {
    InPlace,
    /// Every removal is given `--force`.
    Bypassed,
}

/// What happens to a command after so many steps of talk with the nodes.
#[derive(Clone, Copy, PartialEq)]
pub enum Mishap {
    None,
    Killed,
    Overtaken,
}

enum Event {
    /// The command's request is held until this is dropped.
    Held(Sender<()>),
    Ended(Ran),
}

struct Fuse {
    moments: u64,
    events: Sender<Event>,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub merges: usize,
    pub acknowledged: u32,
    pub removed: u32,
    pub killed: u32,
    pub overtaken: u32,
    pub faults: u32,
    pub restored: u32,
}

pub struct World {
    pub relays: BTreeMap<String, Relay>,
    pub fleet: Fleet,
    pub runtime: Runtime,
    pub chance: Stream,
    pub gate: Gate,
    pub ledger: Ledger,
    pub away: BTreeSet<String>,
    /// What the user last put in each mirror.
    pub mirrors: BTreeMap<String, Files>,
    pub has_faults: bool,
    old_node: Option<&'static str>,
    pub volume_size: u64,
    pub step: u64,
    /// A command is being overtaken.
    pub is_nested: bool,
    fuse: Arc<Mutex<Option<Fuse>>>,
    replicas: BTreeSet<PathBuf>,
    pub history: Vec<String>,
    pub tally: Tally,
}

impl World {
    /// Even seeds have faults on the disks. Every third has an append-only node, and every fifth a
    /// node of the first release.
    pub fn new(seed: u64, gate: Gate) -> World {
        let mut fleet = Fleet::in_memory(0);
        // Only a volume of several stripes has a layout that can be exposed.
        let volume_size = if seed.is_multiple_of(4) {
            MIB
        } else {
            64 << 10
        };
        fleet.configure(&format!(
            "pack_size = '64KiB'\nvolume_size = {volume_size}\nlambda = 0.01"
        ));
        for node in NODES {
            fleet.sh(&format!("mkdir -p mirror-{node}/repo; cp home/key key"));
            let policy = if node == "c" && seed.is_multiple_of(3) {
                "--append-only"
            } else {
                ""
            };
            fleet.add(
                node,
                &format!("--export-writable mirror=mirror-{node} {policy}"),
            );
        }
        let relays = NODES.map(|node| (node.to_owned(), Relay::before(&fleet, node)));

        let world = World {
            relays: relays.into(),
            fleet,
            runtime: Runtime::new().unwrap(),
            chance: stream(&seed.to_le_bytes()),
            gate,
            ledger: Ledger::default(),
            away: BTreeSet::new(),
            mirrors: BTreeMap::new(),
            has_faults: seed.is_multiple_of(2),
            old_node: seed.is_multiple_of(5).then_some("d"),
            volume_size,
            step: 0,
            is_nested: false,
            fuse: Arc::default(),
            replicas: BTreeSet::new(),
            history: Vec::new(),
            tally: Tally::default(),
        };
        NODES.iter().for_each(|node| world.connect(node));
        world.fleet.new_home("laptop", &world.tickets()).exits(0);
        world
    }

    pub fn tickets(&self) -> String {
        Vec::from_iter(self.relays.values().map(|relay| &*relay.ticket)).join(" ")
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.chance.below(choices.len() as u64) as usize]
    }

    pub fn once_in(&mut self, times: u64) -> bool {
        self.chance.below(times) == 0
    }

    pub fn open(&self, home: &str) -> Opened {
        Opened::home(&self.fleet, home, &self.runtime)
    }

    /// Lets a node's requests through, and has each burn the fuse a little.
    pub fn connect(&self, node: &str) {
        let fuse = self.fuse.clone();
        let is_old = self.old_node == Some(node);
        self.relays[node].set(move |request, moment| {
            let is_step = !matches!(request, Request::Challenge { .. } | Request::Hello);
            let burnt = fuse.lock().unwrap().take_if(|fuse| {
                fuse.moments = fuse.moments.saturating_sub(is_step.into());
                fuse.moments == 0
            });
            if let Some(Fuse { events, .. }) = burnt {
                let (hold, released) = channel();
                let _ = events.send(Event::Held(hold));
                let _ = released.recv();
            }
            if is_old {
                first_release(request, moment)
            } else {
                Verdict::Pass
            }
        });
    }

    /// Runs a command, which may be killed or overtaken by another on the way.
    pub fn command(&mut self, home: &str, arguments: &str) -> Ran {
        let mishaps = [
            Mishap::None,
            Mishap::None,
            Mishap::None,
            Mishap::Killed,
            Mishap::Overtaken,
        ];
        let mishap = if self.is_nested {
            Mishap::None
        } else {
            self.pick(&mishaps)
        };
        let indent = if self.is_nested { "    " } else { "" };
        self.history
            .push(format!("{indent}{} {home}: {arguments}", self.step));

        let (events, arrivals) = channel();
        let most = self.pick(&[20, 50, 100]);
        let moments = 1 + self.chance.below(most);
        if mishap != Mishap::None {
            *self.fuse.lock().unwrap() = Some(Fuse {
                moments,
                events: events.clone(),
            });
        }
        let pid = self.start(home, arguments, events);

        let ran = loop {
            match arrivals.recv().unwrap() {
                Event::Ended(ran) => break ran,
                Event::Held(_held) if mishap == Mishap::Killed => {
                    self.tally.killed += 1;
                    let _ = kill_process(pid, Signal::KILL);
                }
                Event::Held(_held) => self.overtake(),
            }
        };
        self.fuse.lock().unwrap().take();
        self.tally.merges += ran.out.matches("volumes into volume").count();

        self.history.push(format!(
            "{indent}  -> {:?} {:.400} {:.600}",
            ran.code,
            ran.out.trim(),
            ran.err.trim()
        ));
        assert!(
            !ran.err.contains("panicked") && !ran.err.contains("internal error"),
            "{ran:?}"
        );
        assert!(
            ran.code != Some(3) || self.tally.faults > 0,
            "FALSE ALARM: {ran:?}"
        );
        ran
    }

    fn start(&self, home: &str, arguments: &str, events: Sender<Event>) -> Pid {
        let mut command = self.fleet.command_in(home, arguments);
        let piped = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let child = piped.spawn().unwrap();
        let pid = Pid::from_child(&child);

        std::thread::spawn(move || {
            let output = child.wait_with_output().unwrap();
            let [out, err] = [output.stdout, output.stderr]
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
            let _ = events.send(Event::Ended(Ran {
                code: output.status.code(),
                out,
                err,
            }));
        });
        pid
    }

    fn overtake(&mut self) {
        self.tally.overtaken += 1;
        self.is_nested = true;
        self.interlude();
        self.is_nested = false;
    }

    /// Restores from the key and these nodes alone. Gives what came back right, and why the rest did not.
    pub fn trial(
        &mut self,
        nodes: &[String],
        wanted: Vec<Name>,
    ) -> BTreeMap<Name, Result<(), String>> {
        let oracle = Opened::recovered(&self.fleet, nodes, &self.runtime);
        if nodes.len() == NODES.len() {
            let risen = oracle
                .versions()
                .into_keys()
                .find(|name| self.ledger.0[name].buried);
            assert!(risen.is_none(), "RISEN: recover brought back {risen:?}");
        }

        let mut outcomes = BTreeMap::new();
        for name in wanted {
            let restored = oracle.restore(&self.fleet, &name);
            if let Ok(files) = &restored {
                assert!(
                    *files == self.ledger.0[&name].files,
                    "WRONG BYTES in {name:?}"
                );
                self.tally.restored += 1;
            }
            outcomes.insert(name, restored.map(drop));
        }
        outcomes
    }

    pub fn all_nodes() -> Vec<String> {
        NODES.map(str::to_owned).into()
    }

    pub fn check_owed(&mut self) {
        let owed = self.ledger.owed().map(|(name, _)| name.clone()).collect();
        for (name, outcome) in self.trial(&World::all_nodes(), owed) {
            assert!(outcome.is_ok(), "LOST: {name:?}: {outcome:?}");
        }
    }

    /// After a fault, what no longer restores is no longer owed.
    pub fn count_the_cost(&mut self) {
        self.tally.faults += 1;
        let standing = self
            .ledger
            .0
            .iter()
            .filter(|(_, made)| !made.released && !made.lost);
        let standing = standing.map(|(name, _)| name.clone()).collect();
        for (name, outcome) in self.trial(&World::all_nodes(), standing) {
            let made = self.ledger.0.get_mut(&name).unwrap();
            // One that was never acknowledged may just not be there.
            made.lost = outcome.is_err() && (made.acknowledged || name.archive != ADOPTED);
        }
        self.replicas = self.replicas_now();
    }

    fn replicas_now(&self) -> BTreeSet<PathBuf> {
        NODES
            .iter()
            .flat_map(|node| self.fleet.replicas(node))
            .collect()
    }

    /// The full check is made whenever a node has lost a replica.
    pub fn check(&mut self) {
        let replicas = self.replicas_now();
        if !self.replicas.is_subset(&replicas) || self.step.is_multiple_of(20) {
            self.check_owed();
        }
        self.replicas = replicas;

        for (node, synced) in &self.mirrors {
            let found = read_files(&self.fleet.path(format!("mirror-{node}/repo")));
            let stranger = found
                .iter()
                .find(|(path, bytes)| synced.get(*path) != Some(bytes));
            assert!(
                stranger.is_none(),
                "MIRROR {node} was given {:?}",
                stranger.map(|one| one.0)
            );
        }
    }

    /// With all nodes back, each home too gives all that is owed.
    pub fn settle(&mut self) {
        self.is_nested = true;
        std::mem::take(&mut self.away)
            .iter()
            .for_each(|node| self.connect(node));
        for home in HOMES {
            self.command(home, &format!("recover {}", self.tickets()));
            self.command(home, "repair");
            self.check_owed();

            let opened = self.open(home);
            for (name, made) in self.ledger.owed() {
                let restored = opened.restore(&self.fleet, name);
                assert!(
                    restored.as_ref() == Ok(&made.files),
                    "LOST to {home}: {name:?}: {:?}",
                    restored.err()
                );
            }
        }
    }
}
