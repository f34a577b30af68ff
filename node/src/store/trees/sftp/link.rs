//! One SFTP session, through the user's own `ssh`.

use std::io::{self, ErrorKind};

use std::sync::Arc;
use std::time::Duration;

use openssh_sftp_client::error::SftpErrorKind;
use openssh_sftp_client::{Error, Sftp, SftpOptions};

use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStderr, Command};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use wire::SftpPlace;

use crate::store::trees::child::{LOGIN, Slot, spawn};

/// For any one exchange.
const EXCHANGE: Duration = Duration::from_secs(300);

const COMPLAINT_BYTES: u64 = 4096;

pub(super) struct Link {
    pub(super) place: SftpPlace,
    pub(super) runtime: Handle,
    session: Slot<Session>,
}

pub(super) struct Session {
    pub(super) sftp: Sftp,

    _child: Child,
}

fn ssh(place: &SftpPlace) -> Command {
    let options = [
        "BatchMode=yes",
        "ConnectTimeout=15",
        "ServerAliveInterval=10",
        "ClearAllForwardings=yes",
        "ForwardAgent=no",
        "ForwardX11=no",
    ];

    let mut command = Command::new("ssh");
    command.args(options.map(|option| format!("-o{option}")));
    if let Some(user) = &place.user {
        command.args(["-l", user]);
    }
    if let Some(port) = place.port {
        command.args(["-p", &port.to_string()]);
    }
    command.args(["-s", "--", &place.host, "sftp"]);
    command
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
    pub(super) fn new(place: &SftpPlace, runtime: Handle) -> Link {
        Link {
            place: place.clone(),
            runtime,
            session: Slot::new(),
        }
    }

    async fn log_in(&self) -> Result<Session, String> {
        let mut child = spawn(&mut ssh(&self.place))?;
        let (Some(input), Some(output), Some(complaints)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err("`ssh` has no pipes".into());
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
            Ok(Ok(said)) if !said.is_empty() => Err(format!("`ssh` says: {said}")),
            _ => Err("`ssh` did not connect".into()),
        }
    }

    pub(super) fn session(&self) -> io::Result<Arc<Session>> {
        self.session.get(|| self.runtime.block_on(self.log_in()))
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

        self.session.give_up(session);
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
