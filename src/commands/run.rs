use std::net::SocketAddr;
use std::time::Duration;

use cluster::{Auditor, Error, Owner, Result, settings};

use super::events::Tail;
use crate::context::Context;
use crate::logging;
use crate::output::{self, Exit};
use crate::watchman::Watchman;

/// Run the auditor: audit and repair until stopped
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast run --period 6h")]
pub struct Args {
    /// The time over which each round is spread [default: 24h]
    #[arg(long, value_name = "DURATION", env = "HOLDFAST_PERIOD", value_parser = settings::duration)]
    period: Option<Duration>,
    /// Rebuild a replica that has proved nothing for this long [default: 72h]
    #[arg(long, value_name = "DURATION", env = "HOLDFAST_GRACE", value_parser = settings::duration)]
    grace: Option<Duration>,
    /// Repair no faster than this, such as 10MB/s
    #[arg(long, value_name = "RATE", env = "HOLDFAST_REPAIR_BANDWIDTH", value_parser = settings::rate)]
    bandwidth: Option<u64>,
    /// Serve /metrics and /health on this TCP address
    #[arg(long, value_name = "ADDR", env = "HOLDFAST_METRICS", value_parser = settings::listen)]
    metrics: Option<SocketAddr>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::open, |config| {
        config.period = args.period.unwrap_or(config.period);
        config.grace = args.grace.unwrap_or(config.grace);
        config.repair_bandwidth = args.bandwidth.or(config.repair_bandwidth);
        config.metrics = args.metrics.or(config.metrics);
    })?;
    let (mut tail, auditor) = (Tail::from_now(&owner)?, Auditor::start(owner.clone())?);
    let mut watchman = Watchman::start(owner.clone(), context.runtime())?;
    let exit = context.until_signal(|| {
        watchman.step();
        // The auditor logs its own trouble with the catalog.
        tail.news().unwrap_or_default().iter().for_each(logging::event);
        if auditor.is_running() || owner.is_stopping() {
            Ok(())
        } else {
            Err(Error::failed("the auditor has ended"))
        }
    });
    auditor.stop()?;
    tracing::info!("the auditor has stopped");
    if context.json() {
        output::document(&owner.snapshot()?);
    }
    exit
}
