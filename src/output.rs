//! What a command prints, and how it ends. Text from users and nodes is defused here.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cluster::{Doing, Error, Fault, FleetFault, UserFault};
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
        if complete {
            Exit::Done
        } else {
            Exit::Incomplete
        }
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
static WRITE_FAILURE: OnceLock<Error> = OnceLock::new();
static LOG_MUTED: AtomicBool = AtomicBool::new(false);

/// Keeps the log off a screen that the console is drawing on.
pub fn mute_log() {
    LOG_MUTED.store(true, Relaxed);
}

pub fn unmute_log() {
    LOG_MUTED.store(false, Relaxed);
}

pub fn log_writer() -> Box<dyn Write> {
    if LOG_MUTED.load(Relaxed) {
        Box::new(io::sink())
    } else {
        Box::new(io::stderr())
    }
}

/// Writes to standard output, and remembers a failure for [`written`]. A reader that has gone
/// away is no failure.
fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
    let mut out = io::BufWriter::new(io::stdout().lock());
    let printed = write(&mut out);
    let flushed = out.flush();

    if let Err(error) = printed.and(flushed)
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        WRITE_FAILURE.get_or_init(|| unwritten(&error));
    }
}

pub fn unwritten(error: &io::Error) -> Error {
    Error::io("write to standard output", error)
        .hint("the command's own work is done, and only what it printed is lost; make room there")
}

/// Fails if anything that was printed so far could not be written.
pub fn written() -> cluster::Result<()> {
    match WRITE_FAILURE.get() {
        Some(error) => Err(error.clone()),
        None => Ok(()),
    }
}

/// Prints lines on standard output.
pub fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) {
    print(|out| {
        for line in lines {
            writeln!(out, "{}", printable(line.as_ref()))?;
        }
        Ok(())
    });
}

pub fn line(text: impl AsRef<str>) {
    lines([text]);
}

/// Prints the one JSON document.
pub fn document(value: &impl Serialize) {
    if !DOCUMENT_PRINTED.swap(true, Relaxed) {
        print(|out| {
            serde_json::to_writer(&mut *out, value)?;
            writeln!(out)
        });
    }
}

pub fn error_document(error: &Error) {
    document(&json!({ "error": error.message, "hint": error.hint }));
}

/// Prints `label: text` on standard error.
pub fn remark(label: &str, text: &str) {
    let _ = writeln!(io::stderr(), "{label}: {}", printable(text));
}

pub fn warn(text: &str) {
    remark("warning", text);
}

pub fn explain(label: &str, error: &Error) {
    remark(label, &error.message);
    if let Some(hint) = &error.hint {
        remark("hint", hint);
    }
}

pub fn fail(error: &Error) -> Exit {
    explain("error", error);

    match error.fault {
        Fault::User(UserFault::Usage) => Exit::Usage,
        Fault::Fleet(FleetFault::Damage) => Exit::Damage,
        Fault::Fleet(FleetFault::Node(_) | FleetFault::OutOfSight) => Exit::Incomplete,
        Fault::Interrupted => Exit::Interrupted,
        _ => Exit::Failed,
    }
}

/// Writes a file, replacing only one that begins as it does, and so is an earlier one of its kind.
pub fn replace(path: &Path, text: &str) -> cluster::Result<()> {
    require_same_kind(path, text)?;

    let writing = || format!("write {}", path.display());
    let mut file = File::create(path).doing(writing)?;
    file.write_all(text.as_bytes()).doing(writing)?;

    // A network disk may say only now that it is full.
    if file.metadata().doing(writing)?.is_file() {
        file.sync_all().doing(writing)?;
    }
    Ok(())
}

fn require_same_kind(path: &Path, text: &str) -> cluster::Result<()> {
    const START: usize = 15;

    let mut before = Vec::new();
    if path.is_file() {
        let reading = || format!("read {}", path.display());
        let file = File::open(path).doing(reading)?;
        file.take(START as u64)
            .read_to_end(&mut before)
            .doing(reading)?;
    }

    if !before.is_empty() && text.as_bytes().get(..START) != Some(&before) {
        let message = format!("{} exists already, and is something else", path.display());
        return Err(Error::refused(message).hint("choose another name"));
    }
    Ok(())
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// "1 node", "2 nodes".
pub fn count(number: usize, one: &str, many: &str) -> String {
    let noun = if number == 1 { one } else { many };
    format!("{number} {noun}")
}
