//! The flags that every command takes, and the log on standard error.

use std::path::PathBuf;

use clap::ValueEnum;
use snapshot::{Event, Level};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

#[derive(clap::Args)]
#[command(next_help_heading = "Options for every command")]
pub struct Global {
    /// The folder with the key, the config and the catalog [default: ~/.local/share/holdfast]
    #[arg(long, global = true, env = "HOLDFAST_HOME", value_name = "DIR")]
    pub home: Option<PathBuf>,
    /// Print one JSON document on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// The least that is logged: off, error, warn, info or debug
    #[arg(
        long,
        global = true,
        env = "HOLDFAST_LOG",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log: LevelFilter,
    /// The form of the log on standard error
    #[arg(
        long,
        global = true,
        env = "HOLDFAST_LOG_FORMAT",
        value_name = "FORM",
        default_value = "text"
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

pub fn start(global: &Global) {
    // Libraries log raw bytes from peers, so only our own crates are heard.
    let ours = Targets::new().with_target("holdfast", global.log);
    let log = tracing_subscriber::fmt()
        .with_max_level(global.log)
        .with_target(false)
        .with_writer(crate::output::log_writer)
        .log_internal_errors(false);

    match global.log_format {
        LogFormat::Text => log.finish().with(ours).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(ours).init(),
    }
}

pub fn event(event: &Event) {
    let Event {
        kind,
        node,
        archive,
        message,
        ..
    } = event;
    let kind = kind.word();

    match event.level {
        Level::Info => tracing::info!(kind, node, archive, "{message}"),
        Level::Warning => tracing::warn!(kind, node, archive, "{message}"),
        Level::Critical => tracing::error!(kind, node, archive, "{message}"),
    }
}
