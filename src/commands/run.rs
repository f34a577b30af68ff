use std::net::SocketAddr;
use std::time::Duration;

use cluster::{Auditor, Error, Owner, Result, settings};

use super::events::Tail;
use crate::alerting::Watchman;
use crate::context::Context;
use crate::logging;
use crate::output::{self, Exit};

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
    let open = || {
        context.open(Owner::open, |config| {
            config.period = args.period.unwrap_or(config.period);
            config.grace = args.grace.unwrap_or(config.grace);
            config.repair_bandwidth = args.bandwidth.or(config.repair_bandwidth);
            config.metrics = args.metrics.or(config.metrics);
        })
    };
    let mut owner = open()?;
    let (mut tail, mut auditor) = (
        Tail::from_now(owner.clone())?,
        Some(Auditor::start(owner.clone())?),
    );
    let mut watchman = Watchman::start(owner.clone(), context.runtime())?;
    let exit = context.until_signal(|| {
        if owner.has_lost_its_lease() {
            if let Some(fenced) = auditor.take() {
                tracing::warn!(
                    "this auditor's lease ran out; it drops its work, and joins the others anew"
                );
                fenced.stop()?;
            }
            // Until the catalog takes it back, the missing heartbeat tells of the trouble.
            if let Ok((new, started)) =
                open().and_then(|new| Ok((new.clone(), Auditor::start(new)?)))
            {
                std::mem::replace(&mut owner, new).leave();
                (auditor, tail.owner) = (Some(started), owner.clone());
                watchman.serve(owner.clone());
            }
            return Ok(());
        }
        watchman.step();
        // The auditor logs its own trouble with the catalog.
        tail.news()
            .unwrap_or_default()
            .iter()
            .for_each(logging::event);
        if auditor.as_ref().is_some_and(Auditor::is_running) || owner.is_stopping() {
            Ok(())
        } else {
            Err(Error::failed("the auditor has ended"))
        }
    });
    auditor.map(Auditor::stop).transpose()?;
    tracing::info!("the auditor has stopped");
    if context.json() {
        output::document(&owner.snapshot()?);
    }
    exit
}
