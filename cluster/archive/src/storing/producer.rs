//! A command whose output is stored. Its output ends only if it succeeds.

use std::ffi::OsString;
use std::io;
use std::io::Read;
use std::process::{Child, ChildStdout, Command, Stdio};

use common::{Error, Result};

/// It is killed when dropped.
pub struct Producer {
    program: String,
    child: Child,
    output: ChildStdout,
}

impl Producer {
    /// Starts a program with its arguments. No shell reads them.
    pub fn start(command: &[OsString]) -> Result<Producer> {
        let Some((program, arguments)) = command.split_first() else {
            return Err(Error::usage("--exec needs a command").hint("as in --exec pg_dump shop"));
        };
        let started = Command::new(program)
            .args(arguments)
            .stdout(Stdio::piped())
            .spawn();

        let program = program.to_string_lossy().into_owned();
        let mut child = started.map_err(|error| {
            Error::refused(format!("cannot run {program:?}: {error}")).hint(
                "give the program and each argument as a word of its own; for a pipeline, use \
                 --exec bash -o pipefail -c '…'",
            )
        })?;
        let output = child
            .stdout
            .take()
            .ok_or_else(|| Error::bug("a child has no output"))?;
        Ok(Producer {
            program,
            child,
            output,
        })
    }
}

impl Read for Producer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.output.read(buffer)?;
        if count > 0 || buffer.is_empty() {
            return Ok(count);
        }

        let status = self.child.wait()?;
        if status.success() {
            return Ok(0);
        }
        let message = format!("nothing was stored: {:?} failed ({status})", self.program);
        Err(Error::refused(message)
            .hint("see what it printed, and run this again")
            .into())
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
