//! Starts the user's own `ssh` or `rclone`. No shell reads the arguments.

use std::io;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::process::{Child, Command};

/// For logging in, which is shorter than the wait for a disk.
pub(super) const LOGIN: Duration = Duration::from_secs(20);

/// A login that has failed is not tried again sooner, or a round's requests would each try one.
const AFTER_A_FAILURE: Duration = Duration::from_secs(2);

/// A session with a child. It is made when it is first needed, and again after it has broken.
pub(super) struct Slot<T>(Mutex<State<T>>);

enum State<T> {
    Idle,
    Open(Arc<T>),
    Failed { at: Instant, why: String },
}

/// It is killed when it is dropped, and sees the end of its input if this process is.
pub(super) fn spawn(command: &mut Command) -> Result<Child, String> {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command.kill_on_drop(true);

    // Ctrl-C is for this process, which may have to tidy up over the session.
    command.process_group(0);

    let name = command.as_std().get_program().display().to_string();
    command
        .spawn()
        .map_err(|error| format!("cannot run `{name}`: {error}"))
}

impl<T> Slot<T> {
    pub(super) fn new() -> Slot<T> {
        Slot(Mutex::new(State::Idle))
    }

    pub(super) fn get(&self, log_in: impl FnOnce() -> Result<T, String>) -> io::Result<Arc<T>> {
        let mut state = self.0.lock();
        match &*state {
            State::Open(session) => return Ok(session.clone()),
            State::Failed { at, why } if at.elapsed() < AFTER_A_FAILURE => {
                return Err(io::Error::other(why.clone()));
            }
            State::Idle | State::Failed { .. } => {}
        }

        let outcome = log_in().map(Arc::new);
        *state = match &outcome {
            Ok(session) => State::Open(session.clone()),
            Err(why) => State::Failed {
                at: Instant::now(),
                why: why.clone(),
            },
        };
        outcome.map_err(io::Error::other)
    }

    pub(super) fn give_up(&self, broken: &Arc<T>) {
        let mut state = self.0.lock();
        if matches!(&*state, State::Open(open) if Arc::ptr_eq(open, broken)) {
            *state = State::Idle;
        }
    }
}
