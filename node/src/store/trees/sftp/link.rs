//! One SFTP session with a child process: the user's own `ssh`, or `rclone`. It is made when it is first
//! needed, and again after it has broken.

use std::io::{self, ErrorKind};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openssh_sftp_client::error::SftpErrorKind;
use openssh_sftp_client::{Error, Sftp, SftpOptions};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStderr, Command};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use wire::SftpPlace;

/// For logging in, which is shorter than the wait for a disk; and for any one exchange after that.
const LOGIN: Duration = Duration::from_secs(20);
const EXCHANGE: Duration = Duration::from_secs(300);

/// A login that has failed is not tried again sooner, or a round's requests would each try one.
const AFTER_A_FAILURE: Duration = Duration::from_secs(2);

const COMPLAINT_BYTES: u64 = 4096;

/// A program and its arguments. No shell reads them.
pub(super) struct Program(Vec<String>);

pub(super) struct Link {
    program: Program,
    pub(super) runtime: Handle,
    state: Mutex<State>,
}

enum State {
    Idle,
    Open(Arc<Session>),
    Failed { at: Instant, why: String },
}

pub(super) struct Session {
    pub(super) sftp: Sftp,
    /// It is killed with the session, and ends by itself if this process is.
    _child: Child,
}

impl Program {
    pub(super) fn ssh(place: &SftpPlace) -> Program {
        let options = [
            "BatchMode=yes",
            "ConnectTimeout=15",
            "ServerAliveInterval=10",
            "ClearAllForwardings=yes",
            "ForwardAgent=no",
            "ForwardX11=no",
        ];

        let mut words = vec!["ssh".to_owned()];
        words.extend(options.map(|option| format!("-o{option}")));
        words.extend(
            place
                .user
                .iter()
                .flat_map(|user| ["-l".into(), user.clone()]),
        );
        words.extend(
            place
                .port
                .iter()
                .flat_map(|port| ["-p".into(), port.to_string()]),
        );
        words.extend(["-s", "--", &place.host, "sftp"].map(str::to_owned));
        Program(words)
    }

    /// Every cache is off, so that each read and each listing goes to the provider.
    pub(super) fn rclone(remote: &str) -> Program {
        let words = [
            "rclone",
            "serve",
            "sftp",
            "--stdio",
            "--ask-password=false",
            "--vfs-cache-mode=off",
            "--dir-cache-time=1ms",
            "--poll-interval=0s",
            "--buffer-size=0",
            "--vfs-read-chunk-size=8k",
            "--",
            remote,
        ];
        Program(words.map(str::to_owned).into())
    }
}

/// Only "no such file" says anything about the data.
fn to_io_error(error: &Error) -> io::Error {
    match error {
        Error::SftpError(SftpErrorKind::NoSuchFile, _) => ErrorKind::NotFound.into(),
        Error::SftpError(_, message) => {
            io::Error::other(format!("its server says: {}", message.get().0))
        }
        other => io::Error::other(format!("the connection to its server ended: {other}")),
    }
}

/// Gives the last line of the first that a child says, and reads on so that it never blocks.
fn listen_to(mut complaints: ChildStderr) -> JoinHandle<String> {
    tokio::spawn(async move {
        let mut said = Vec::new();
        let _ = (&mut complaints)
            .take(COMPLAINT_BYTES)
            .read_to_end(&mut said)
            .await;
        let _ = tokio::io::copy(&mut complaints, &mut tokio::io::sink()).await;

        let said = String::from_utf8_lossy(&said);
        wire::text::printable(said.lines().last().unwrap_or_default())
    })
}

impl Link {
    pub(super) fn new(program: Program, runtime: Handle) -> Link {
        Link {
            program,
            runtime,
            state: Mutex::new(State::Idle),
        }
    }

    async fn log_in(&self) -> Result<Session, String> {
        let name = &self.program.0[0];
        let mut command = Command::new(name);
        command.args(&self.program.0[1..]).kill_on_drop(true);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());

        // Ctrl-C is for this process, which may have to tidy up over the session.
        command.process_group(0);

        let mut child = command
            .spawn()
            .map_err(|error| format!("cannot run `{name}`: {error}"))?;
        let (Some(input), Some(output), Some(complaints)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(format!("`{name}` has no pipes"));
        };
        let complaints = listen_to(complaints);

        let options = SftpOptions::new().flush_interval(Duration::ZERO);
        if let Ok(Ok(sftp)) = timeout(LOGIN, Sftp::new(input, output, options)).await {
            return Ok(Session {
                sftp,
                _child: child,
            });
        }

        let _ = timeout(Duration::from_secs(1), child.wait()).await;
        drop(child);
        match timeout(Duration::from_secs(1), complaints).await {
            Ok(Ok(said)) if !said.is_empty() => Err(format!("`{name}` says: {said}")),
            _ => Err(format!("`{name}` did not connect")),
        }
    }

    pub(super) fn session(&self) -> io::Result<Arc<Session>> {
        let mut state = self.state.lock();
        match &*state {
            State::Open(session) => return Ok(session.clone()),
            State::Failed { at, why } if at.elapsed() < AFTER_A_FAILURE => {
                return Err(io::Error::other(why.clone()));
            }
            State::Idle | State::Failed { .. } => {}
        }

        match self.runtime.block_on(self.log_in()) {
            Ok(session) => {
                let session = Arc::new(session);
                *state = State::Open(session.clone());
                Ok(session)
            }
            Err(why) => {
                *state = State::Failed {
                    at: Instant::now(),
                    why: why.clone(),
                };
                Err(io::Error::other(why))
            }
        }
    }

    /// Waits for work on a `session`, and gives that up unless the server has answered.
    pub(super) fn wait<T>(
        &self,
        session: &Arc<Session>,
        work: impl Future<Output = Result<T, Error>>,
    ) -> io::Result<T> {
        let error = match self
            .runtime
            .block_on(async { timeout(EXCHANGE, work).await })
        {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error @ Error::SftpError(..))) => return Err(to_io_error(&error)),
            Ok(Err(error)) => to_io_error(&error),
            Err(_) => io::Error::other("its server has stopped answering"),
        };

        let mut state = self.state.lock();
        if matches!(&*state, State::Open(open) if Arc::ptr_eq(open, session)) {
            *state = State::Idle;
        }
        Err(error)
    }

    /// For work that can be repeated. A session that turns out to be dead is replaced once.
    pub(super) fn run<T>(&self, work: impl AsyncFn(&Sftp) -> Result<T, Error>) -> io::Result<T> {
        let first = self.session()?;
        let outcome = self.wait(&first, work(&first.sftp));
        if outcome.is_ok() {
            return outcome;
        }

        let second = self.session()?;
        if Arc::ptr_eq(&first, &second) {
            return outcome;
        }
        self.wait(&second, work(&second.sftp))
    }
}
