//! The built binary, driven as an operator would, with every node a process of its own.
//!
//! Tests marked `ignore` need root, a server or much time; `.ci/run` runs them.

mod auditor;
mod audits;
mod console;
mod crashes;
mod disks;
mod extraction;
mod fixtures;
mod fleet;
mod folders;
mod harness;
mod hostile;
mod manual;
mod monitoring;
mod network;
mod recovery;
mod restore;
mod settings;
mod usage;
mod versions;
