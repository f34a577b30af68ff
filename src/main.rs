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

fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    logging::start(&global);
    let json = global.json;
    let outcome = Context::new(global).and_then(|context| {
        let outcome = command.run(&context);
        context.finish(outcome)
    });
    ExitCode::from(outcome.unwrap_or_else(|error| output::fail(&error, json)) as u8)
}
