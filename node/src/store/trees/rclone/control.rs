//! A child `rclone`, and the calls to its remote control.
//!
//! The control reads and lists a remote directly and side by side. Its file servers would put a cache in
//! between, or take one request at a time. It listens on loopback, and wants a password that only this
//! process knows.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::{Client, Method, RequestBuilder, StatusCode, Url};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::runtime::Handle;
use tokio::time::timeout;
use wire::Id;

use crate::store::trees::child::{LOGIN, Slot, spawn};

/// The child knows the place by this name, so the place's own is never among its arguments.
pub(super) const REMOTE: &str = "holdfast_place:";

/// For any one exchange but an upload.
pub(super) const EXCHANGE: Duration = Duration::from_secs(300);

/// The server is never spoken to. It only ends the child when its input does, as after a `kill -9` here.
const ARGUMENTS: [&str; 15] = [
    "serve",
    "sftp",
    "--stdio",
    ":memory:",
    "--rc",
    "--rc-serve",
    "--rc-addr=127.0.0.1:0",
    "--rc-server-read-timeout=8760h",
    "--rc-server-write-timeout=8760h",
    "--ask-password=false",
    "--log-level=NOTICE",
    "--log-file=",
    "--use-server-modtime",
    // It keeps connections by this number.
    "--checkers=32",
    "--low-level-retries=10",
];

/// They would make it deaf, mute or open to others.
const UNWANTED_VARIABLES: [&str; 7] = [
    "RCLONE_VERBOSE",
    "RCLONE_QUIET",
    "RCLONE_SYSLOG",
    "RCLONE_DRY_RUN",
    "RCLONE_RC_NO_AUTH",
    "RCLONE_RC_ADDR",
    "RCLONE_RC_HTPASSWD",
];

pub(super) struct Control {
    pub(super) remote: String,
    pub(super) runtime: Handle,
    session: Slot<Session>,
}

struct Session {
    child: Mutex<Child>,
    client: Client,
    url: Url,
    password: String,
}

fn command(remote: &str, password: &str) -> Command {
    let mut command = Command::new("rclone");
    command.args(ARGUMENTS);
    for name in UNWANTED_VARIABLES {
        command.env_remove(name);
    }

    command
        .env("RCLONE_RC_USER", "holdfast")
        .env("RCLONE_RC_PASS", password);
    command.env("RCLONE_CONFIG_HOLDFAST_PLACE_TYPE", "alias");
    command.env("RCLONE_CONFIG_HOLDFAST_PLACE_REMOTE", remote);

    // Its listings give local times.
    command.env("TZ", "UTC");

    // With its own 5 MiB, an upload of unknown length ends at 48 GiB.
    if std::env::var_os("RCLONE_S3_CHUNK_SIZE").is_none() {
        command.env("RCLONE_S3_CHUNK_SIZE", "8M");
    }
    command
}

fn port_in(line: &str) -> Option<u16> {
    let (_, rest) = line
        .split_once("remote control on")?
        .1
        .split_once("127.0.0.1:")?;
    rest.split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

/// A provider's URL may be signed, so its query is left out.
fn quote(said: &str) -> String {
    let words = said
        .split_whitespace()
        .map(|word| word.split('?').next().unwrap_or_default());
    format!(
        "`rclone` says: {}",
        wire::text::printable(&Vec::from_iter(words).join(" "))
    )
}

pub(super) fn cut_off(error: reqwest::Error) -> io::Error {
    io::Error::other(format!("`rclone` did not answer: {}", error.without_url()))
}

/// Only "not found" says anything about the data.
pub(super) async fn outcome_of<T: DeserializeOwned>(request: RequestBuilder) -> io::Result<T> {
    let response = request.send().await.map_err(cut_off)?;
    let status = response.status();
    let body = response.bytes().await.map_err(cut_off)?;
    if status.is_success() {
        return serde_json::from_slice(&body)
            .map_err(|_| io::Error::other("`rclone` gave an answer that cannot be read"));
    }

    let failure: Value = serde_json::from_slice(&body).unwrap_or_default();
    let said = failure["error"].as_str().unwrap_or(status.as_str());
    let kind = if status == StatusCode::NOT_FOUND && said.ends_with("not found") {
        ErrorKind::NotFound
    } else {
        ErrorKind::Other
    };
    Err(io::Error::new(kind, quote(said)))
}

impl Control {
    pub(super) fn new(remote: &str, runtime: Handle) -> Control {
        Control {
            remote: remote.to_owned(),
            runtime,
            session: Slot::new(),
        }
    }

    async fn start(&self) -> Result<Session, String> {
        let password = Id::random().to_string();
        let mut child = spawn(&mut command(&self.remote, &password))?;
        let mut log = BufReader::new(child.stderr.take().ok_or("`rclone` has no pipes")?);

        let mut last = String::new();
        let find_port = async {
            let mut lines = (&mut log).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                if let Some(port) = port_in(&line) {
                    return Some(port);
                }
                last = line;
            }
            None
        };
        let Ok(Some(port)) = timeout(LOGIN, find_port).await else {
            return Err(if last.is_empty() {
                "`rclone` did not start".into()
            } else {
                quote(&last)
            });
        };
        tokio::spawn(async move { tokio::io::copy(&mut log, &mut tokio::io::sink()).await });

        let client = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_certs_only([])
            .build();
        Ok(Session {
            child: Mutex::new(child),
            client: client.map_err(|error| error.to_string())?,
            url: Url::parse(&format!("http://127.0.0.1:{port}/"))
                .map_err(|error| error.to_string())?,
            password,
        })
    }

    /// Another program may have the port of a child that has ended.
    fn session(&self) -> io::Result<Arc<Session>> {
        let start = || self.runtime.block_on(self.start());
        let session = self.session.get(start)?;
        if matches!(session.child.lock().try_wait(), Ok(None)) {
            return Ok(session);
        }

        self.session.give_up(&session);
        self.session.get(start)
    }

    pub(super) fn request(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, &str)],
    ) -> io::Result<RequestBuilder> {
        let session = self.session()?;
        let mut url = session.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path.split('/'));
        }
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        Ok(session
            .client
            .request(method, url)
            .basic_auth("holdfast", Some(&session.password)))
    }

    /// One of the `operations`, on the place.
    pub(super) fn call<T: DeserializeOwned>(
        &self,
        operation: &str,
        mut input: Value,
    ) -> io::Result<T> {
        input["fs"] = REMOTE.into();
        let request = self.request(Method::POST, &format!("operations/{operation}"), &[])?;
        let request = request
            .header("content-type", "application/json")
            .body(input.to_string());
        self.runtime.block_on(outcome_of(request.timeout(EXCHANGE)))
    }

    /// `None` unless a file is there.
    pub(super) fn length(&self, path: &str) -> io::Result<Option<u64>> {
        let input = serde_json::json!({ "remote": path, "opt": { "filesOnly": true, "noModTime": true, "noMimeType": true } });
        match self.call::<Value>("stat", input) {
            Ok(found) => Ok(found["item"]["Size"]
                .as_u64()
                .filter(|_| found["item"]["IsDir"] != true)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn remove(&self, path: &str) -> io::Result<()> {
        match self.call::<Value>("deletefile", serde_json::json!({ "remote": path })) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
