//! Background jobs: repairs, refills and drains (BJO's Phase II).
//!
//! Each runs as an incident. A machine in `decide::incident` says which step comes next, `steps`
//! carries it out, and the `journal` writes its progress where `status` and the console read it.
//! A new job is a task in `decide::plan`, a machine there, and its steps here.
//!
//! A merge is about many volumes and has no choices to make on its way, so `merging` runs it without a
//! machine, under the same journal.
//!
//! `sweeping` is no such job: it only has the gate free what is waiting, and moves no data.

mod incident;
mod journal;
mod merging;
mod steps;
mod sweeping;

pub(crate) use incident::{OpenIncident, Stepped, perform};
pub(crate) use merging::{Merging, waiting_merges};
pub(crate) use sweeping::{tidy_up, waiting_chores};
