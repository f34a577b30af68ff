//! Where alerts go. A URL may hold a token, so it appears in no log, error or stored state.

use std::error::Error;
use std::io::{self, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::book::{Alert, Status};

const DEADLINE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub enum Sink {
    Webhook(String),
    Slack(String),
    /// A program and its arguments. It gets the alert on its input and in its environment, never
    /// in its arguments, so no text in an alert can become a command.
    Command(Vec<String>),
}

impl Sink {
    /// Its kind and a short hash, fit for logs.
    pub fn name(&self) -> String {
        let (kind, detail) = match self {
            Sink::Webhook(url) => ("webhook", url.clone()),
            Sink::Slack(url) => ("slack", url.clone()),
            Sink::Command(words) => ("command", words.join("\0")),
        };

        let hash = blake3::hash(detail.as_bytes()).to_hex();
        format!("{kind}-{}", &hash[..8])
    }
}

#[derive(Clone)]
pub struct Courier {
    client: Result<reqwest::Client, String>,
}

fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();

    let mut cause: &dyn Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause.to_string()
}

impl Default for Courier {
    fn default() -> Courier {
        // A redirect would turn the POST into a GET, and the alert would be lost with a 200.
        let builder = || {
            reqwest::Client::builder()
                .timeout(DEADLINE)
                .redirect(reqwest::redirect::Policy::none())
                .user_agent("holdfast")
        };

        // On a machine with no certificate store, plain HTTP still works.
        let client = builder()
            .build()
            .or_else(|_| builder().tls_certs_only([]).build());
        Courier {
            client: client.map_err(root_cause),
        }
    }
}

impl Courier {
    pub async fn heartbeat(self, url: String) -> Result<(), String> {
        send(self.client?.get(url)).await
    }

    pub async fn deliver(self, sink: Sink, alert: Alert) -> Result<(), String> {
        match sink {
            Sink::Webhook(url) => self.post(url, json!(alert)).await,
            Sink::Slack(url) => self.post(url, slack_message(&alert)).await,
            Sink::Command(words) => {
                let running = tokio::task::spawn_blocking(move || run_command(&words, &alert));
                let outcome = running.await.map_err(|panic| panic.to_string())?;
                outcome.map_err(|error| error.to_string())
            }
        }
    }

    async fn post(self, url: String, body: Value) -> Result<(), String> {
        let request = self
            .client?
            .post(url)
            .header("content-type", "application/json")
            .body(body.to_string());
        send(request).await
    }
}

async fn send(request: reqwest::RequestBuilder) -> Result<(), String> {
    let status = request.send().await.map_err(root_cause)?.status();
    if status.is_success() {
        Ok(())
    } else {
        Err(format!("it answered {status}"))
    }
}

fn slack_message(alert: &Alert) -> Value {
    // Slack reads mentions and links between angle brackets.
    let message = alert
        .message
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    let word = match alert.status {
        Status::Firing => alert.severity.word(),
        Status::Resolved => alert.status.word(),
    };

    json!({ "text": format!("Holdfast, {word}: {message}"), "mrkdwn": false })
}

fn run_command(words: &[String], alert: &Alert) -> io::Result<()> {
    let (program, arguments) = words.split_first().ok_or(io::ErrorKind::NotFound)?;
    let fields = json!(alert);

    let mut command = Command::new(program);
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::null());
    for (name, value) in fields.as_object().into_iter().flatten() {
        let variable = format!("HOLDFAST_ALERT_{}", name.to_uppercase());
        command.env(variable, value.as_str().unwrap_or(""));
    }

    let mut child = command.spawn().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot start {program:?}: {error}"))
    })?;
    let started = Instant::now();
    if let Some(mut input) = child.stdin.take() {
        // An alert is far smaller than a pipe, and a command need not read it.
        let _ = writeln!(input, "{fields}");
    }

    wait_or_kill(&mut child, started)
}

fn wait_or_kill(child: &mut Child, started: Instant) -> io::Result<()> {
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(format!("it ended with {status}"))),
            None if started.elapsed() > DEADLINE => child.kill()?,
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}
