//! Checks every block of a replica, for `audit --full` and for the auditor. It earns no certificate, and a
//! node that is late fails nothing.

mod naming;
mod scrubber;

pub(crate) use scrubber::{Scrubbed, Scrubber};
