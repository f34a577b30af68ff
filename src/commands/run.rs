use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cluster::{Auditor, Bandwidth, Error, Fault, Owner, Result, settings};

use super::events::Tail;
use crate::context::{Context, overrule};
use crate::logging;
use crate::monitoring::Monitoring;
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
    /// Check every block of each replica on a node this often, or "off" [default: 30d]
    #[arg(long, value_name = "DURATION", env = "HOLDFAST_SCRUB", value_parser = settings::duration_or_zero)]
    scrub: Option<Duration>,
    /// Repair no faster than this, such as 10MB/s or "08:00,1MB/s 20:00,off"
    #[arg(long, value_name = "RATE", env = "HOLDFAST_REPAIR_BANDWIDTH", value_parser = settings::bandwidth)]
    bandwidth: Option<Bandwidth>,
    /// Serve /metrics and /health on this TCP address
    #[arg(long, value_name = "ADDR", env = "HOLDFAST_METRICS", value_parser = settings::listen)]
    metrics: Option<SocketAddr>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut service = Service::start(&args, context)?;
    let exit = context.until_signal(|| {
        if service.owner.has_lost_its_lease() {
            service.rejoin(&args, context)
        } else {
            service.step()
        }
    });

    if let Some(auditor) = service.auditor.take() {
        auditor.stop()?;
    }
    tracing::info!("the auditor has stopped");

    if context.json() {
        output::document(&service.owner.snapshot()?);
    }
    exit
}

fn open(args: &Args, context: &Context) -> Result<Arc<Owner>> {
    context.open(Owner::open, |config| {
        config.period = args.period.unwrap_or(config.period);
        config.grace = args.grace.unwrap_or(config.grace);
        overrule(&mut config.scrub, &args.scrub);
        overrule(&mut config.repair_bandwidth, &args.bandwidth);
        config.metrics = args.metrics.or(config.metrics);
    })
}

/// The auditor, and what runs beside it.
struct Service {
    monitoring: Monitoring,
    /// `None` from the loss of a lease until the catalog gives a new one.
    auditor: Option<Auditor>,
    tail: Tail,
    owner: Arc<Owner>,
}

impl Service {
    fn start(args: &Args, context: &Context) -> Result<Service> {
        let owner = open(args, context)?;
        let tail = Tail::from_now(owner.clone())?;
        let auditor = owner.start_auditor()?;
        let monitoring = Monitoring::start(owner.clone(), context.runtime())?;

        Ok(Service {
            monitoring,
            auditor: Some(auditor),
            tail,
            owner,
        })
    }

    fn step(&mut self) -> Result<()> {
        self.monitoring.step();

        // The auditor logs its own trouble with the catalog.
        for event in self.tail.news().unwrap_or_default() {
            logging::event(&event);
        }

        let is_running = self.auditor.as_ref().is_some_and(Auditor::is_running);
        if is_running || self.owner.is_stopping() {
            Ok(())
        } else {
            Err(Error::new(Fault::Bug, "the auditor has ended"))
        }
    }

    fn rejoin(&mut self, args: &Args, context: &Context) -> Result<()> {
        if let Some(fenced) = self.auditor.take() {
            tracing::warn!(
                "this auditor's lease ran out; it drops its work, and joins the others anew"
            );
            fenced.stop()?;
        }

        // Until the catalog takes it back, the missing heartbeat tells of the trouble.
        let Ok(owner) = open(args, context) else {
            return Ok(());
        };
        let Ok(auditor) = owner.start_auditor() else {
            return Ok(());
        };

        self.owner.leave();
        self.owner = owner.clone();
        self.auditor = Some(auditor);
        self.tail.owner = owner.clone();
        self.monitoring.switch_to(owner);
        Ok(())
    }
}
