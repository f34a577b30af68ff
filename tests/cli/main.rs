//! The built binary, driven as an operator would, with every node a process of its own.
//!
//! Tests marked `ignore` need root, a server or much time; `.ci/run` runs them.

mod adoption;
mod auditor;
mod audits;
mod console;
mod crashes;
mod disks;
mod doctor;
mod drills;
mod extraction;
mod faithful;
mod fixtures;
mod fleet;
mod folders;
mod gate;
mod grants;
mod harness;
mod homes;
mod hostile;
mod layouts;
mod libpq;
mod manual;
mod merging;
mod mirrors;
mod model;
mod monitoring;
mod network;
mod patience;
mod pieces;
mod places;
mod planning;
mod postgres;
mod recovery;
mod restore;
mod resuming;
mod retention;
mod schemes;
mod scrubs;
mod settings;
mod sources;
mod spreading;
mod staleness;
mod stores;
mod usage;
mod versions;
