//! A PostgreSQL server of a test's own, which takes only TLS.

use std::process::Command;

use tempfile::TempDir;

use super::{Ran, free_address};

pub struct Database {
    pub dir: TempDir,
    pub address: String,
}

impl Database {
    pub fn start() -> Database {
        let server = Database {
            dir: TempDir::new().unwrap(),
            address: free_address(),
        };
        server.control("start").exits(0);
        server
    }

    pub fn control(&self, action: &str) -> Ran {
        Ran::from(
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.ci/postgres"))
                .arg(action)
                .arg(self.dir.path())
                .arg(&self.address),
        )
    }

    pub fn url(&self) -> String {
        format!("postgres://holdfast:s3cret@{}/postgres", self.address)
    }

    pub fn ask(&self, query: &str) -> String {
        Ran::from(Command::new("psql").args([&self.url(), "-Atc", query]))
            .exits(0)
            .out
            .trim()
            .into()
    }

    pub fn now(&self) -> i64 {
        self.ask("SELECT (extract(epoch FROM now()) * 1000)::bigint")
            .parse()
            .unwrap()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.control("stop");
    }
}
