//! Runs beside the auditor, and tells others how things stand: metrics, alerts and the heartbeat.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use cluster::{Doing, Owner, Result};
use monitor::alerts::Courier;
use monitor::http::{self, Pages};
use monitor::metrics::Page;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::alerting::Alerting;

pub struct Monitoring {
    owner: Arc<Owner>,
    /// Hands a new owner to the metrics pages.
    shown: watch::Sender<Arc<Owner>>,
    runtime: Handle,
    /// `None` if there is nobody to tell.
    courier: Option<Courier>,
    alerting: Option<Alerting>,
    next_heartbeat: Instant,
}

impl Monitoring {
    pub fn start(owner: Arc<Owner>, runtime: &Handle) -> Result<Monitoring> {
        let config = owner.config();
        let shown = watch::Sender::new(owner.clone());
        if let Some(address) = config.metrics {
            serve_metrics(
                address,
                AuditorPages {
                    owner: shown.subscribe(),
                },
                runtime,
            )?;
        }

        let alerting = Alerting::new(config, runtime);
        let has_receivers = alerting.is_some() || !config.alerts.heartbeat.is_empty();

        Ok(Monitoring {
            owner,
            shown,
            runtime: runtime.clone(),
            courier: has_receivers.then(Courier::default),
            alerting,
            next_heartbeat: Instant::now(),
        })
    }

    /// Goes on for a new `owner`, which has none of the old one's duties.
    pub fn switch_to(&mut self, owner: Arc<Owner>) {
        self.shown.send_replace(owner.clone());
        self.owner = owner;

        if let Some(alerting) = &mut self.alerting {
            alerting.forget_duty();
        }
    }

    /// Does whatever is due. It never waits for a receiver.
    pub fn step(&mut self) {
        let Some(courier) = &self.courier else {
            return;
        };

        let now = Instant::now();
        if now >= self.next_heartbeat && self.owner.is_auditing() {
            self.next_heartbeat = now + self.owner.config().alerts.heartbeat_every;
            self.send_heartbeats(courier);
        }

        if let Some(alerting) = &mut self.alerting {
            alerting.step(&self.owner, courier);
        }
    }

    fn send_heartbeats(&self, courier: &Courier) {
        for url in &self.owner.config().alerts.heartbeat {
            let heartbeat = courier.clone().heartbeat(url.clone());
            self.runtime.spawn(async {
                if let Err(why) = heartbeat.await {
                    tracing::warn!("the heartbeat failed: {why}");
                }
            });
        }
    }
}

/// Serves `/metrics` and `/health` for as long as the runtime lasts.
pub fn serve_metrics(address: SocketAddr, pages: impl Pages, runtime: &Handle) -> Result<()> {
    let bound = runtime
        .block_on(http::serve(address, Arc::new(pages)))
        .doing(|| format!("serve metrics on {address}"))
        .map_err(|error| error.hint("choose another address"))?;

    tracing::info!("serving metrics at http://{bound}/metrics");
    Ok(())
}

struct AuditorPages {
    owner: watch::Receiver<Arc<Owner>>,
}

impl Pages for AuditorPages {
    fn metrics(&self) -> std::result::Result<String, String> {
        let owner = self.owner.borrow().clone();
        let snapshot = owner.snapshot().map_err(|error| error.message)?;

        Ok(Page::from(&snapshot).text())
    }

    fn health(&self) -> std::result::Result<(), String> {
        if self.owner.borrow().is_auditing() {
            Ok(())
        } else {
            Err("the auditor cannot write to its catalog".into())
        }
    }
}
