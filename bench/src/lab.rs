//! A temporary folder in which commands are run and timed.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use por::{Seed, Stream};
use serde_json::Value;
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

pub struct Lab {
    dir: TempDir,
}

/// A command that has ended.
pub struct Ran {
    pub seconds: f64,
    pub mib: u64,
    /// Its output, if that is JSON.
    pub report: Value,
}

/// It is killed when dropped.
pub struct Daemon(pub Child);

pub fn row(cells: &[&str]) {
    println!("| {} |", cells.join(" | "));
}

pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let started = Instant::now();
    let value = work();
    (started.elapsed().as_secs_f64(), value)
}

/// The least seconds of so many runs.
pub fn quickest(runs: usize, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let mut least = f64::MAX;
    for _ in 0..runs {
        let (seconds, outcome) = timed(&mut work);
        outcome?;
        least = seconds.min(least);
    }
    Ok(least)
}

impl Lab {
    /// With an owner's home in it.
    pub fn new() -> Result<Lab> {
        Lab::within(TempDir::new()?)
    }

    pub fn in_memory() -> Result<Lab> {
        Lab::within(TempDir::new_in("/dev/shm")?)
    }

    fn within(dir: TempDir) -> Result<Lab> {
        let lab = Lab { dir };
        lab.run("holdfast init")?;
        Ok(lab)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A line for the shell, which finds the `holdfast` that was built with this program.
    fn command(&self, line: &str) -> Result<Command> {
        let own_dir = std::env::current_exe()?.with_file_name("");
        let path = format!("{}:{}", own_dir.display(), std::env::var("PATH")?);

        let mut command = Command::new("sh");
        command
            .args(["-ec", line])
            .current_dir(self.dir.path())
            .env("PATH", path)
            .envs([
                ("HOLDFAST_HOME", "home"),
                ("RESTIC_PASSWORD", "x"),
                ("RESTIC_REPOSITORY", "repo"),
                ("RESTIC_CACHE_DIR", "cache"),
                ("RUSTIC_PASSWORD", "x"),
                ("RUSTIC_REPOSITORY", "repo"),
                ("RUSTIC_CACHE_DIR", "cache"),
                ("BUPSTASH_REPOSITORY", "repo"),
                ("BUPSTASH_KEY", "key"),
                ("BUPSTASH_QUERY_CACHE", "cache"),
            ])
            .env_remove("HOLDFAST_CATALOG");
        Ok(command)
    }

    pub fn sh(&self, line: &str) -> Result<Vec<u8>> {
        let output = self.command(line)?.output()?;
        ensure!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(output.stdout)
    }

    /// Runs one program, and notes its time and its peak memory.
    pub fn run(&self, line: &str) -> Result<Ran> {
        let (seconds, output) =
            timed(|| self.sh(&format!("exec /usr/bin/time -o peak -f %M {line}")));
        let report = serde_json::from_slice(&output?).unwrap_or_default();

        let peak = fs::read_to_string(self.path("peak"))?;
        let kib: u64 = peak.trim().parse()?;
        Ok(Ran {
            seconds,
            mib: kib >> 10,
            report,
        })
    }

    /// The quickest of three runs, each after `before`, with the most memory of any.
    pub fn best(&self, before: &str, line: &str) -> Result<Ran> {
        let mut runs = Vec::new();
        for _ in 0..3 {
            self.sh(&format!("{before}\nsync"))?;
            runs.push(self.run(line)?);
        }

        let mib = runs.iter().map(|ran| ran.mib).max().unwrap_or_default();
        let quickest = runs
            .into_iter()
            .min_by(|a, b| a.seconds.total_cmp(&b.seconds))
            .context("no run")?;
        Ok(Ran { mib, ..quickest })
    }

    pub fn spawn(&self, line: &str) -> Result<Daemon> {
        let mut command = self.command(&format!("exec {line} 2>>log"))?;
        let child = command.stdout(Stdio::piped()).spawn()?;
        Ok(Daemon(child))
    }

    /// Starts the one node, with these flags, and tells the owner where it is.
    pub fn node(&self, flags: &str) -> Result<Daemon> {
        self.named_node("node", flags)
    }

    pub fn named_node(&self, name: &str, flags: &str) -> Result<Daemon> {
        let mut node = self.spawn(&format!(
            "holdfast serve --init --dir {name} --listen 127.0.0.1:0 --allow $(holdfast id) {flags}"
        ))?;

        let output = node.0.stdout.take().context("no output")?;
        let first_line = BufReader::new(output).lines().next();
        let ticket = first_line.context("the node did not start")??;

        self.sh(&format!("holdfast node add {name} '{ticket}'"))?;
        Ok(node)
    }

    /// As the node's folder has them.
    pub fn replicas(&self) -> Result<u64> {
        self.number("ls -d node/replicas/*/* | wc -l")
    }

    pub fn node_bytes(&self) -> Result<u64> {
        self.number("du -sb node | cut -f1")
    }

    pub fn number(&self, line: &str) -> Result<u64> {
        Ok(String::from_utf8(self.sh(line)?)?.trim().parse()?)
    }

    pub fn noise(&self, name: &str, bytes: u64) -> Result<()> {
        let mut file = File::create(self.path(name))?;
        let mut stream = Stream::new(&Seed([1; 32]).child(bytes));

        for done in (0..bytes).step_by(MIB as usize) {
            let length = MIB.min(bytes - done) as usize;
            file.write_all(&stream.bytes(length))?;
        }
        Ok(file.sync_all()?)
    }
}

impl Ran {
    pub fn traffic(&self) -> u64 {
        ["sent", "received"]
            .iter()
            .filter_map(|way| self.report["traffic"][way].as_u64())
            .sum()
    }
}

impl Daemon {
    /// The most memory that it has held, in MiB.
    pub fn mib(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .context("it has ended")?;

        let kib: u64 = peak.trim_end_matches("kB").trim().parse()?;
        Ok(kib >> 10)
    }

    /// The seconds that it has been on a core.
    pub fn cpu(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let user_and_system = stat.split(' ').skip(13).take(2);

        let ticks = user_and_system
            .map(str::parse::<f64>)
            .sum::<Result<f64, _>>()?;
        Ok(ticks / 100.0)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
