//! Background jobs: repairs, refills and drains (BJO's Phase II).
//!
//! Each runs as an incident. A machine in `decide::incident` says which step comes next, `steps`
//! carries it out, and the `journal` writes its progress where `status` and the console read it.
//! A new job is a task in `decide::plan`, a machine there, and its steps here.

mod chores;
mod incident;
mod journal;
mod steps;

pub(crate) use chores::{tidy_up, waiting_chores};
pub(crate) use incident::{OpenIncident, Stepped, perform};
