//! Processes that have ended, and processes that are running.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_holdfast");
/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl From<&mut Command> for Ran {
    fn from(command: &mut Command) -> Ran {
        let output = command.output().unwrap();
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(!err.contains("panicked"), "{err}");
        Ran {
            code: output.status.code(),
            out,
            err,
        }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        assert_eq!(self.code, Some(code), "\n{}\n{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Ran {
        assert!(
            self.out.contains(words) || self.err.contains(words),
            "no {words:?} in\n{}\n{}",
            self.out,
            self.err
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// It is killed when dropped.
pub struct Process {
    pub child: Child,
    lines: Receiver<String>,
    /// All that was read of its output and its log.
    pub said: Vec<String>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        let (reader, writer) = std::io::pipe().unwrap();
        let child = command
            .stdin(Stdio::piped())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            BufReader::new(reader)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        Process {
            child,
            lines,
            said: Vec::new(),
        }
    }

    /// Gives the next line that has these words.
    #[track_caller]
    pub fn wait_for(&mut self, words: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        while let Ok(line) = self
            .lines
            .recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            self.said.push(line.clone());
            if line.contains(words) {
                return line;
            }
        }
        panic!("no {words:?} in\n{}", self.said.join("\n"));
    }

    /// Asks `done` again at each line, and now and then for what no line announces.
    #[track_caller]
    pub fn until(&mut self, mut done: impl FnMut() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !done() {
            let line = self.lines.recv_timeout(Duration::from_millis(200));
            let ended = line == Err(RecvTimeoutError::Disconnected);
            self.said
                .extend(line.into_iter().chain(self.lines.try_iter()));
            assert!(
                Instant::now() < deadline && (!ended || done()),
                "it never came to pass:\n{}",
                self.said.join("\n")
            );
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for it to end, and gives its exit code.
    pub fn finish(&mut self) -> Option<i32> {
        let code = self.child.wait().unwrap().code();
        self.said.extend(self.lines.iter());
        code
    }

    /// Lets it run for at most `span`. Gives its exit code if it has ended by then.
    pub fn run_for(&mut self, span: Duration) -> Option<i32> {
        let deadline = Instant::now() + span;
        loop {
            match self
                .lines
                .recv_timeout(deadline.saturating_duration_since(Instant::now()))
            {
                Ok(line) => self.said.push(line),
                Err(RecvTimeoutError::Timeout) => return None,
                Err(RecvTimeoutError::Disconnected) => return self.finish(),
            }
        }
    }

    /// The most memory that it has held, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.said.extend(self.lines.try_iter());
        assert!(
            std::thread::panicking() || !self.said.iter().any(|line| line.contains("panicked")),
            "{}",
            self.said.join("\n")
        );
    }
}
