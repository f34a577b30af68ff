//! What a command prints, and how it ends. Text from users and nodes is defused here.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cluster::{Doing, Error, Kind};
use serde::Serialize;
use serde_json::json;
use snapshot::Standing;
use wire::text::printable;

/// The exit codes, which scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Damage = 3,
    Incomplete = 4,
    Interrupted = 130,
}

impl Exit {
    pub fn done_if(complete: bool) -> Exit {
        if complete { Exit::Done } else { Exit::Incomplete }
    }
}

impl From<Standing> for Exit {
    fn from(standing: Standing) -> Exit {
        match standing {
            Standing::Proven => Exit::Done,
            Standing::Incomplete => Exit::Incomplete,
            Standing::Damaged => Exit::Damage,
        }
    }
}

static DOCUMENT_PRINTED: AtomicBool = AtomicBool::new(false);
static LOG_MUTED: AtomicBool = AtomicBool::new(false);

/// Keeps the log off a screen that the console is drawing on.
pub fn mute_log(muted: bool) {
    LOG_MUTED.store(muted, Relaxed);
}

pub fn log_writer() -> Box<dyn Write> {
    if LOG_MUTED.load(Relaxed) { Box::new(io::sink()) } else { Box::new(io::stderr()) }
}

/// Prints lines on standard output. A reader that has gone away is no error.
pub fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) {
    let mut out = io::BufWriter::new(io::stdout().lock());
    let _ = lines
        .into_iter()
        .try_for_each(|line| writeln!(out, "{}", printable(line.as_ref())))
        .and_then(|()| out.flush());
}

pub fn line(text: impl AsRef<str>) {
    lines([text]);
}

/// Prints the one JSON document.
pub fn document(value: &impl Serialize) {
    if !DOCUMENT_PRINTED.swap(true, Relaxed) {
        let mut out = io::BufWriter::new(io::stdout().lock());
        let _ = serde_json::to_writer(&mut out, value)
            .map_err(io::Error::from)
            .and_then(|()| writeln!(out))
            .and_then(|()| out.flush());
    }
}

/// Prints `label: text` on standard error.
pub fn remark(label: &str, text: &str) {
    let _ = writeln!(io::stderr(), "{label}: {}", printable(text));
}

pub fn explain(label: &str, error: &Error) {
    remark(label, &error.message);
    error.hint.iter().for_each(|hint| remark("hint", hint));
}

pub fn fail(error: &Error, json: bool) -> Exit {
    explain("error", error);
    if json {
        document(&json!({ "error": error.message, "hint": error.hint }));
    }
    match error.kind {
        Kind::Failed | Kind::Source => Exit::Failed,
        Kind::Usage => Exit::Usage,
        Kind::Damage => Exit::Damage,
        Kind::Incomplete => Exit::Incomplete,
        Kind::Interrupted => Exit::Interrupted,
    }
}

/// Writes a file, replacing only one that begins as it does, and so is an earlier one of its kind.
pub fn replace(path: &Path, text: &str) -> cluster::Result<()> {
    const START: usize = 15;
    let mut before = Vec::new();
    if path.is_file() {
        File::open(path)
            .and_then(|file| file.take(START as u64).read_to_end(&mut before))
            .doing(|| format!("read {}", path.display()))?;
    }
    if !before.is_empty() && text.as_bytes().get(..START) != Some(&before) {
        return Err(Error::failed(format!(
            "{} exists already, and is something else",
            path.display()
        ))
        .hint("choose another name"));
    }
    std::fs::write(path, text).doing(|| format!("write {}", path.display()))
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// "1 node", "2 nodes".
pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}
