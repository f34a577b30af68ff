//! `completions` and `man`, which describe the program itself.

use std::path::Path;

use clap::Command;
use clap_complete::Shell;
use cluster::{Doing, Result};
use serde_json::json;

use crate::context::Context;
use crate::output::Exit;

pub fn completions(mut program: Command, shell: Shell, context: &Context) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, "holdfast", &mut script);
    let script = String::from_utf8_lossy(&script).replace('\t', "    ");

    context.report(&json!({ "script": script }), || {
        script.lines().map(str::to_owned).collect()
    });
    Ok(Exit::Done)
}

pub fn man(program: Command, dir: &Path, context: &Context) -> Result<Exit> {
    let writing = || format!("write in {}", dir.display());
    std::fs::create_dir_all(dir).doing(writing)?;
    clap_mangen::generate_to(program, dir).doing(writing)?;

    context.report(&json!({ "dir": dir.to_string_lossy() }), || {
        vec![format!("wrote the man pages to {}", dir.display())]
    });
    Ok(Exit::Done)
}
