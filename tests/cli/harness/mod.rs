//! An owner's home and some nodes, in a temporary folder.

mod database;
mod disk;
mod files;
mod process;
mod relay;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

pub use database::*;
pub use disk::*;
pub use files::*;
pub use process::*;
pub use relay::*;
use serde_json::Value;
use tempfile::TempDir;

pub const BLOCK: u64 = 4096;
pub const MIB: u64 = 1 << 20;

/// An address that no other test uses, and that the system never hands out by itself, so that a
/// node can be started on it again.
pub fn free_address() -> String {
    static PORT: AtomicU16 = AtomicU16::new(10_000);
    let [low, high, top, _] = std::process::id().to_le_bytes();
    format!(
        "127.{}.{high}.{low}:{}",
        top + 1,
        PORT.fetch_add(1, Relaxed)
    )
}

pub struct Node {
    pub process: Option<Process>,
    pub address: String,
    pub ticket: String,
}

pub struct Fleet {
    pub nodes: BTreeMap<String, Node>,
    pub owner: String,
    /// The name of the home in use.
    pub home: String,
    pub dir: TempDir,
    /// For every command.
    pub environment: Vec<(&'static str, String)>,
}

impl Fleet {
    /// Nodes named a, b, c…, started and added.
    pub fn new(nodes: usize) -> Fleet {
        Fleet::without_home().with_nodes(nodes)
    }

    /// The same in memory, for a test that syncs very often.
    pub fn in_memory(nodes: usize) -> Fleet {
        let dir = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        Fleet {
            dir,
            ..Fleet::without_home()
        }
        .with_nodes(nodes)
    }

    /// With one node, a.
    pub fn with_key(key: &por::Key) -> Fleet {
        let mut fleet = Fleet::without_home();
        fs::create_dir(fleet.path("home")).unwrap();
        fs::write(
            fleet.path("home/key"),
            wire::keyfile::write(key, "A test's key."),
        )
        .unwrap();
        fleet.owner = wire::Identity::new(key).id().to_string();

        fleet.start("a", "");
        fleet.ok(&format!("recover {}", fleet.tickets()));
        let nameless = fleet.json("node ls")["nodes"][0]["name"].clone();
        fleet.ok(&format!("node rm {}", nameless.as_str().unwrap()));
        fleet.add("a", "");
        fleet
    }

    fn with_nodes(self, nodes: usize) -> Fleet {
        let mut fleet = self;
        fleet.owner = fleet.json("init")["owner"].as_str().unwrap().into();
        (b'a'..)
            .take(nodes)
            .for_each(|name| fleet.add(&char::from(name).to_string(), ""));
        fleet
    }

    pub fn without_home() -> Fleet {
        Fleet {
            nodes: BTreeMap::new(),
            owner: String::new(),
            home: "home".into(),
            dir: TempDir::new().unwrap(),
            environment: Vec::new(),
        }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn configure(&self, lines: &str) {
        fs::write(self.path(&self.home).join("holdfast.toml"), lines).unwrap();
    }

    /// `program`, to be run in the fleet's folder and with its home.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        self.program_in(&self.home, program)
    }

    fn program_in(&self, home: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let home = self.path(home);
        let mut command = Command::new(program);
        command
            .current_dir(self.dir.path())
            .env("HOLDFAST_HOME", &home);
        command
            .env("HOLDFAST_LOG_FORMAT", "json")
            .env("RUST_BACKTRACE", "0");
        // The tests of waiting ask for it. The others want to see at once what a command comes to.
        command.env("HOLDFAST_PATIENCE", "0");
        // With this set, the whole suite runs on PostgreSQL, where each home gets a database.
        if let Ok(server) = std::env::var("HOLDFAST_TEST_POSTGRES") {
            let name = blake3::hash(home.as_os_str().as_encoded_bytes()).to_hex();
            if fs::File::create_new(home.with_extension("database")).is_ok() {
                Ran::from(Command::new("psql").args([
                    &format!("{server}/postgres"),
                    "-c",
                    &format!("CREATE DATABASE t{name:.32}"),
                ]))
                .exits(0);
            }
            command.env("HOLDFAST_CATALOG", format!("{server}/t{name:.32}"));
        }
        command.envs(self.environment.iter().cloned());
        command
    }

    /// `holdfast` with arguments that are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(arguments.split_whitespace());
        command
    }

    /// The same in another home than the one in use.
    pub fn command_in(&self, home: &str, arguments: &str) -> Command {
        let mut command = self.program_in(home, BINARY);
        command.args(arguments.split_whitespace());
        command
    }

    pub fn run_in(&self, home: &str, arguments: &str) -> Ran {
        Ran::from(&mut self.command_in(home, arguments))
    }

    /// Makes another home with the same key, from what these nodes tell it.
    pub fn new_home(&self, home: &str, tickets: &str) -> Ran {
        self.sh(&format!(
            "mkdir {home}; cp {0}/key {0}/holdfast.toml {home}",
            self.home
        ));
        self.run_in(home, &format!("recover {tickets}"))
    }

    /// The numbers of an archive's versions, as `ls` with these flags gives them.
    pub fn versions(&self, name: &str, flags: &str) -> Vec<u64> {
        let listed = self.run(&format!("ls --json {flags}")).json();
        let own = list(&listed["archives"])
            .iter()
            .filter(|archive| archive["name"] == name);
        let versions = own.flat_map(|archive| list(&archive["versions"]));
        versions
            .map(|version| version["version"].as_u64().unwrap())
            .collect()
    }

    pub fn identity(&self, key: &str) -> wire::Identity {
        wire::Identity::new(&wire::keyfile::read(&fs::read(self.path(key)).unwrap()).unwrap())
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::from(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Ran {
        self.run(arguments).exits(0)
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        self.ok(&format!("{arguments} --json")).json()
    }

    /// A shell script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        Ran::from(
            self.program("sh")
                .args(["-ec", script])
                .env("HOLDFAST", BINARY),
        )
        .exits(0)
    }

    pub fn spawn(&self, arguments: &str) -> Process {
        Process::spawn(&mut self.command(arguments))
    }

    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    /// Starts a node, or starts it again with other flags.
    pub fn start(&mut self, name: &str, flags: &str) {
        self.kill(name);
        let address = self
            .nodes
            .get(name)
            .map_or_else(free_address, |node| node.address.clone());
        let mut process = self.spawn(&format!(
            "serve --init --dir {name} --listen {address} --allow {} {flags}",
            self.owner
        ));
        let ticket = process.wait_for("ticket: ").replace("ticket: ", "");
        self.nodes.insert(
            name.into(),
            Node {
                process: Some(process),
                address,
                ticket,
            },
        );
    }

    pub fn add(&mut self, name: &str, flags: &str) {
        self.start(name, flags);
        self.ok(&format!("node add {name} {}", self.nodes[name].ticket));
    }

    /// Waits until a node has brought something about.
    #[track_caller]
    pub fn wait_on(&mut self, name: &str, done: impl FnMut() -> bool) {
        let node = self.nodes.get_mut(name).unwrap();
        node.process.as_mut().unwrap().until(done);
    }

    /// `kill -9`.
    pub fn kill(&mut self, name: &str) {
        self.nodes.get_mut(name).map(|node| node.process.take());
    }

    pub fn tickets(&self) -> String {
        Vec::from_iter(self.nodes.values().map(|node| &*node.ticket)).join(" ")
    }

    /// Makes a file of seeded noise, and stores it under its own name.
    #[track_caller]
    pub fn store(&self, name: &str, bytes: u64, flags: &str) {
        noise(&self.path(name), bytes);
        self.ok(&format!("put {name} --name {name} {flags}"));
    }

    /// The folders of the replicas that `work` adds to a node.
    pub fn added_to(&self, node: &str, work: impl FnOnce()) -> Vec<PathBuf> {
        let before = self.replicas(node);
        work();
        self.replicas(node)
            .into_iter()
            .filter(|replica| !before.contains(replica))
            .collect()
    }

    /// Restores an archive, compares it with the file or folder of its name, and gives the report.
    #[track_caller]
    pub fn restores(&self, name: &str, flags: &str) -> Value {
        let report = self.json(&format!("get {name} restored {flags}"));
        assert_eq!(
            contents(&self.path("restored")),
            contents(&self.path(name)),
            "{name} differs"
        );
        self.sh("chmod -R u+w restored; rm -r restored");
        report
    }

    /// The folders of the replicas on a node.
    pub fn replicas(&self, node: &str) -> Vec<PathBuf> {
        children(&self.path(node).join("replicas").join(&self.owner))
    }

    /// The folder of the only replica on a node.
    #[track_caller]
    pub fn replica(&self, node: &str) -> PathBuf {
        let mut replicas = self.replicas(node);
        assert_eq!(replicas.len(), 1, "replicas on {node}");
        replicas.remove(0)
    }

    /// Goes on in a new home that has nothing but the key, and what the nodes tell it.
    #[track_caller]
    pub fn recover(&mut self) {
        let (old, new) = (self.home.clone(), format!("{}-again", self.home));
        self.sh(&format!("mkdir {new}; cp {old}/key {new}"));
        self.home = new;
        self.ok(&format!("recover {}", self.tickets()));
    }

    /// Starts the auditor.
    pub fn auditor(&self, flags: &str) -> Process {
        let mut auditor = self.spawn(&format!("run {flags}"));
        auditor.wait_for("the auditor started");
        auditor
    }

    /// Looks at the status whenever the auditor has said something, until `done`.
    #[track_caller]
    pub fn until(&self, auditor: &mut Process, done: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        auditor.until(|| {
            status = self.status();
            done(&status)
        });
        status
    }

    /// The kinds of all events so far that concern a node.
    pub fn events_on(&self, node: &str) -> Vec<String> {
        let events = self.json("events --limit 100000");
        let own = list(&events["events"])
            .iter()
            .filter(|event| event["node"] == node);
        own.map(|event| event["kind"].as_str().unwrap().into())
            .collect()
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// The entry of `status[section]` with this name.
#[track_caller]
pub fn named<'a>(status: &'a Value, section: &str, name: &str) -> &'a Value {
    list(&status[section])
        .iter()
        .find(|entry| entry["name"] == name)
        .unwrap_or_else(|| panic!("no {name} in {status}"))
}

pub fn all_safe(status: &Value) -> bool {
    let safe = list(&status["archives"])
        .iter()
        .all(|archive| archive["state"] == "safe");
    safe && list(&status["replicas"])
        .iter()
        .all(|replica| replica["state"] == "healthy")
}

/// The nodes that hold replicas, as in "ac".
pub fn holders(status: &Value) -> String {
    list(&status["replicas"])
        .iter()
        .map(|replica| replica["node"].as_str().unwrap())
        .collect()
}

pub fn traffic(report: &Value) -> u64 {
    report["traffic"]["sent"].as_u64().unwrap() + report["traffic"]["received"].as_u64().unwrap()
}
