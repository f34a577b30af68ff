//! Tries what a deployment depends on, and says what to do about each finding.

mod finding;
mod machine;
mod nodes;

use common::Result;
pub use finding::{Finding, Severity};
pub use machine::examine_home;
use snapshot::Snapshot;

use crate::home::Config;
use crate::transfer::Transfers;

/// All that takes a catalog.
pub(crate) fn examine(
    transfers: &Transfers,
    config: &Config,
    snapshot: &Snapshot,
) -> Result<Vec<Finding>> {
    let mut findings = vec![
        machine::catalog(transfers),
        machine::clock(&transfers.catalog)?,
        machine::spool(transfers, config, snapshot),
    ];

    let nodes = transfers.catalog.read(|tx| tx.nodes())?;
    if nodes.is_empty() || nodes.iter().any(|node| !node.address.is_a_place()) {
        findings.extend(wire::udp_buffer().map(|bytes| machine::udp(None, bytes)));
    }
    findings.extend(nodes::examine(&transfers.fleet, &nodes));
    Ok(findings)
}
