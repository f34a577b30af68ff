//! Where alerts go. A URL may hold a token, so it appears in no log, error or stored state.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::json;

use super::book::Alert;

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
        format!("{kind}-{}", &blake3::hash(detail.as_bytes()).to_hex()[..8])
    }
}

#[derive(Clone)]
pub struct Courier {
    client: Result<reqwest::Client, String>,
}

fn explain(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    causes
        .last()
        .map(|cause| cause.to_string())
        .unwrap_or_default()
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
        Courier {
            client: builder()
                .build()
                .or_else(|_| builder().tls_certs_only([]).build())
                .map_err(explain),
        }
    }
}

impl Courier {
    async fn fetch(request: reqwest::RequestBuilder) -> Result<(), String> {
        let status = request.send().await.map_err(explain)?.status();
        if status.is_success() {
            Ok(())
        } else {
            Err(format!("it answered {status}"))
        }
    }

    pub async fn beat(self, url: String) -> Result<(), String> {
        Courier::fetch(self.client?.get(url)).await
    }

    pub async fn deliver(self, sink: Sink, alert: Alert) -> Result<(), String> {
        let (url, body) = match sink {
            Sink::Webhook(url) => (url, json!(alert)),
            Sink::Slack(url) => {
                // Slack reads mentions and links between angle brackets.
                let message = alert
                    .message
                    .replace('&', "&amp;")
                    .replace('<', "&lt;")
                    .replace('>', "&gt;");
                let word = if alert.status == "firing" {
                    alert.severity.word()
                } else {
                    "resolved"
                };
                (
                    url,
                    json!({ "text": format!("Holdfast, {word}: {message}"), "mrkdwn": false }),
                )
            }
            Sink::Command(words) => {
                let ran = tokio::task::spawn_blocking(move || {
                    run(&words, &alert).map_err(|error| error.to_string())
                })
                .await;
                return ran.map_err(|error| error.to_string())?;
            }
        };
        Courier::fetch(
            self.client?
                .post(url)
                .header("content-type", "application/json")
                .body(body.to_string()),
        )
        .await
    }
}

fn run(words: &[String], alert: &Alert) -> std::io::Result<()> {
    let (program, arguments) = words.split_first().ok_or(std::io::ErrorKind::NotFound)?;
    let (mut command, fields) = (Command::new(program), json!(alert));
    for (name, value) in fields.as_object().into_iter().flatten() {
        command.env(
            format!("HOLDFAST_ALERT_{}", name.to_uppercase()),
            value.as_str().unwrap_or(""),
        );
    }
    let (mut child, started) = (
        command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()?,
        Instant::now(),
    );
    // An alert is far smaller than a pipe, and a command need not read it.
    let _ = child
        .stdin
        .take()
        .map(|mut input| writeln!(input, "{fields}"));
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(std::io::Error::other(format!("it ended with {status}"))),
            None if started.elapsed() > DEADLINE => child.kill()?,
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}
