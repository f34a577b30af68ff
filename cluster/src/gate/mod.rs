//! The one gate that every deletion passes.
//!
//! Whoever wants something gone only marks it in the catalog. The gate then writes the marks to the
//! nodes, lists the nodes, audits what is to stay, and asks `decide::gate` for permits. In doubt it
//! keeps the data; the marks stay, so a later call frees it.

mod free;
mod leftovers;
mod nodes;
mod passage;

pub(crate) use free::Scope;
pub(crate) use passage::{Gate, Gatekeeper};
