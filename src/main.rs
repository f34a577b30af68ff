//! The `holdfast` program. Each command parses, calls and prints.

mod cli;
mod commands;
mod context;
mod demo;
mod feed;
mod logging;
mod node_config;
mod output;
mod progress;
mod table;
mod watchman;

use std::process::ExitCode;

use clap::Parser;
use cli::Cli;
use context::Context;

/// A script that asked for JSON gets some even if its arguments cannot be read.
fn refuse(error: &clap::Error) -> ! {
    if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
        let text = error.to_string();
        let cause = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
        output::document(&serde_json::json!({ "error": cause, "hint": "see --help" }));
    }
    error.exit()
}

fn main() -> ExitCode {
    let Cli { global, command } = Cli::try_parse().unwrap_or_else(|error| refuse(&error));
    logging::start(&global);
    let json = global.json;
    let outcome = Context::new(global).and_then(|context| {
        let outcome = command.run(&context);
        context.finish(outcome)
    });
    ExitCode::from(outcome.unwrap_or_else(|error| output::fail(&error, json)) as u8)
}
