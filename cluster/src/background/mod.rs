//! Background jobs: repairs, refills and drains (BJO's Phase II).
//!
//! Each runs as an incident. A machine in `decide::incident` says which step comes next, `steps`
//! carries it out, and the `journal` writes its progress where `status` and the console read it.
//! A new job is a task in `decide::plan`, a machine there, and its steps here.
//!
//! `sweeping` is no such job: it only has the gate free what is waiting, and moves no data.

mod incident;
mod journal;
mod steps;
mod sweeping;

pub(crate) use incident::{OpenIncident, Stepped, perform};
pub(crate) use sweeping::{tidy_up, waiting_chores};
