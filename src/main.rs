//! The `holdfast` program. Each command parses, calls and prints.

mod alerting;
mod cli;
mod commands;
mod context;
mod demo;
mod feed;
mod logging;
mod monitoring;
mod node_config;
mod node_setup;
mod output;
mod progress;
mod table;
mod whereabouts;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;
use cli::Cli;
use context::Context;
use output::Exit;

/// Prints the help, or why the arguments cannot be read. A script that asked for JSON gets some.
fn refuse(error: &clap::Error) -> Exit {
    if !error.use_stderr() {
        return match error.print() {
            Err(failure) if failure.kind() != ErrorKind::BrokenPipe => {
                output::fail(&output::unwritten(&failure))
            }
            _ => Exit::Done,
        };
    }

    if std::env::args_os().any(|argument| argument == "--json") {
        let text = error.to_string();
        let cause = text
            .trim_start_matches("error: ")
            .split("\n\n")
            .next()
            .unwrap_or_default();
        output::document(&serde_json::json!({ "error": cause, "hint": "see --help" }));
    }
    let _ = error.print();
    Exit::Usage
}

fn run(Cli { global, command }: Cli) -> cluster::Result<Exit> {
    logging::start(&global);
    let context = Context::new(global)?;

    let outcome = command.run(&context);
    let exit = context.finish(outcome)?;

    output::written()?;
    Ok(exit)
}

fn run_and_report(cli: Cli) -> Exit {
    let json = cli.global.json;

    run(cli).unwrap_or_else(|error| {
        let exit = output::fail(&error);
        if json {
            output::error_document(&error);
        }
        exit
    })
}

fn main() -> ExitCode {
    let exit = match Cli::try_parse() {
        Ok(cli) => run_and_report(cli),
        Err(error) => refuse(&error),
    };
    ExitCode::from(exit as u8)
}
