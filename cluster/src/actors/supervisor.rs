//! Keeps a verifier alive for every node, and starts coordinators, worst need first.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use catalog::{Catalog, Entry};
use common::{Error, Job, Result, Silent, Throttle};
use decide::plan::Need;
use snapshot::{EventKind, Level, Time};
use tokio::sync::{Semaphore, oneshot};
use wire::{Id, PeerId};

use super::backoff::{ChoreBackoff, RepairBackoff};
use super::coordinator::{Coordinator, Finished, IncidentWork, Pause, Resume};
use super::parts::AuditorParts;
use super::scan::{Assignment, Scan};
use super::scrubs::{self, Scrubs};
use super::verifier::{Assign, Dismiss, PERMITS, Verifier};
use super::watch::Watch;
use crate::background::{Merging, tidy_up};

/// How often the catalog is looked at: with a short period, and with a long one.
const SHORTEST_TICK: Duration = Duration::from_millis(200);
const LONGEST_TICK: Duration = Duration::from_secs(1);

pub(super) struct Supervisor {
    parts: Arc<AuditorParts>,
    watch: Watch,
    is_looking: bool,
    /// The last error in looking, which is logged once.
    last_error: Option<Error>,

    verifiers: HashMap<PeerId, Addr<Verifier>>,
    semaphore: Arc<Semaphore>,

    /// By the volumes that they work on.
    coordinators: HashMap<Id, Addr<Coordinator>>,
    needs: Vec<Need>,
    throttle: Arc<Throttle>,
    repair_backoff: RepairBackoff,
    chore_backoff: ChoreBackoff,
    merge_backoff: ChoreBackoff,
    scrubs: Scrubs,
    /// The nodes that answer. One more is reason to try everything again.
    answering: BTreeSet<PeerId>,

    _alive: oneshot::Sender<()>,
}

/// What a look at the catalog brings back.
struct Looked {
    watch: Watch,
    scan: Result<Option<Scan>>,
}

impl Supervisor {
    pub(super) fn new(
        parts: Arc<AuditorParts>,
        watch: Watch,
        alive: oneshot::Sender<()>,
    ) -> Supervisor {
        Supervisor {
            watch,
            is_looking: false,
            last_error: None,
            verifiers: HashMap::new(),
            semaphore: Arc::new(Semaphore::new(PERMITS)),
            coordinators: HashMap::new(),
            needs: Vec::new(),
            throttle: Arc::new(Throttle::new(&parts.config.repair_bandwidth)),
            repair_backoff: RepairBackoff::default(),
            chore_backoff: ChoreBackoff::new(),
            merge_backoff: ChoreBackoff::new(),
            scrubs: Scrubs::default(),
            answering: BTreeSet::new(),
            parts,
            _alive: alive,
        }
    }

    fn tick(&mut self, context: &mut Context<Supervisor>) {
        self.coordinators
            .retain(|_, coordinator| coordinator.connected());

        if self.parts.shutdown.is_under_way() {
            // Coordinators notice that in their next step, and record how far they came.
            self.resume_repairs();
            if self.coordinators.is_empty()
                && !self.merge_backoff.is_under_way()
                && self.scrubs.is_idle()
            {
                context.stop();
            }
            return;
        }

        self.start_repairs(context);
        self.start_chores(context);
        self.start_merging(context);
        self.start_scrubs(context);
        if !self.is_looking {
            self.start_looking(context);
        }
    }

    fn start_looking(&mut self, context: &mut Context<Supervisor>) {
        self.is_looking = true;
        let mut watch = self.watch.clone();
        let dead = self
            .verifiers
            .extract_if(|_, verifier| !verifier.connected())
            .count();

        let look = self.parts.spawn_blocking(move |parts| {
            if dead > 0 {
                watch.forget();
                log_restarts(&parts.workshop.transfers.catalog, dead);
            }
            let scan = watch.look(parts);
            Ok(Looked { watch, scan })
        });
        context.spawn(look.into_actor(self).map(|looked, this, context| {
            this.end_looking(looked, context);
        }));
    }

    fn end_looking(&mut self, looked: Result<Looked>, context: &mut Context<Supervisor>) {
        self.is_looking = false;
        let scan = match looked {
            Ok(Looked { watch, scan }) => {
                self.watch = watch;
                scan
            }
            Err(panic) => Err(panic),
        };

        // No step could be recorded while the catalog is away, so none is begun.
        match &scan {
            Err(error) if error.fault.may_pass() => self.pause_repairs(),
            _ => self.resume_repairs(),
        }
        self.log_once(scan.as_ref().err());

        if let Ok(Some(scan)) = scan {
            self.act_on(scan, context);
        }
    }

    fn log_once(&mut self, error: Option<&Error>) {
        let error = error.filter(|error| !error.is_interrupted());
        if let Some(error) = error
            && self.last_error.as_ref() != Some(error)
        {
            tracing::error!(hint = error.hint, "{error}");
        }
        self.last_error = error.cloned();
    }

    fn act_on(&mut self, scan: Scan, context: &mut Context<Supervisor>) {
        if scan.is_impatient || !scan.answering.is_subset(&self.answering) {
            self.repair_backoff.make_all_due();
            self.chore_backoff.reset();
            self.merge_backoff.reset();
        }
        self.answering = scan.answering;
        self.chore_backoff.set_waiting(scan.chores);
        self.merge_backoff.set_waiting(scan.merges);
        self.scrubs.set_waiting(scan.scrubs);

        self.assign(scan.assignments);

        self.repair_backoff.keep_only(&scan.needs);
        self.needs = scan.needs;
        self.start_repairs(context);
    }

    fn assign(&mut self, assignments: Vec<Assignment>) {
        let mut idle = std::mem::take(&mut self.verifiers);
        for assignment in assignments {
            let node = &assignment.node;
            let verifier = idle.remove(&node.id).unwrap_or_else(|| {
                Verifier::new(self.parts.clone(), self.semaphore.clone(), node.clone()).start()
            });
            self.verifiers.insert(node.id, verifier.clone());

            // Scans are few and paced, so the mailbox needs no bound of its own.
            verifier.do_send(Assign(assignment));
        }

        for verifier in idle.into_values() {
            verifier.do_send(Dismiss);
        }
    }

    fn start_chores(&mut self, context: &mut Context<Supervisor>) {
        if !self.chore_backoff.begin_attempt() {
            return;
        }

        let work = self.parts.spawn_blocking(
            |AuditorParts {
                 workshop, shutdown, ..
             }| {
                tidy_up(
                    &workshop.transfers,
                    &workshop.gatekeeper,
                    Job::new(&Silent, shutdown),
                )
            },
        );
        context.spawn(work.into_actor(self).map(|outcome, this, _| {
            if let Some(error) = outcome.err().filter(|error| !error.is_interrupted()) {
                tracing::error!(hint = error.hint, "a sweep could not go on: {error}");
            }
            this.chore_backoff.end_attempt(this.parts.config.period);
        }));
    }

    /// One merge runs at a time, and none begins while a repair does. They share the bandwidth.
    fn start_merging(&mut self, context: &mut Context<Supervisor>) {
        if !self.coordinators.is_empty() || !self.merge_backoff.begin_attempt() {
            return;
        }

        let throttle = self.throttle.clone();
        let work = self.parts.spawn_blocking(move |parts| {
            let merging = Merging {
                workshop: &parts.workshop,
                job: Job::new(&Silent, &parts.shutdown).throttled(&throttle),
                terms: parts.workshop.transfers.policy.merge_terms(Time::now()),
                keep: parts.config.keep_unfinished,
            };
            merging.run(None)
        });

        context.spawn(work.into_actor(self).map(|outcome, this, _| {
            if let Some(error) = outcome.err().filter(|error| !error.is_interrupted()) {
                tracing::error!(hint = error.hint, "a merge could not go on: {error}");
            }
            this.merge_backoff.end_attempt(this.parts.config.period);
        }));
    }

    fn start_scrubs(&mut self, context: &mut Context<Supervisor>) {
        while !self.parts.shutdown.is_under_way()
            && let Some(scrub) = self.scrubs.take_next()
        {
            let work = self
                .parts
                .spawn_blocking(move |parts| scrubs::perform(parts, scrub));

            context.spawn(work.into_actor(self).map(move |outcome, this, context| {
                if let Some(error) = outcome
                    .as_ref()
                    .err()
                    .filter(|error| !error.is_interrupted())
                {
                    tracing::error!(hint = error.hint, "a scrub could not go on: {error}");
                }
                match outcome {
                    Ok(true) => this.scrubs.finished(scrub),
                    Ok(false) | Err(_) => this.scrubs.put_off(scrub, this.parts.config.period),
                }
                this.start_scrubs(context);
            }));
        }
    }

    fn start_repairs(&mut self, context: &mut Context<Supervisor>) {
        while self.coordinators.len() < usize::from(self.parts.config.repairs) {
            let Some(need) = self.take_worst_due_need() else {
                return;
            };
            let volume = need.volume;
            let work = Box::new(IncidentWork {
                workshop: self.parts.workshop.clone(),
                shutdown: self.parts.shutdown.clone(),
                throttle: self.throttle.clone(),
                need: need.clone(),
                open: None,
            });

            let report_to = context.address().recipient();
            let coordinator = Coordinator::new(self.parts.runtime.clone(), need, work, report_to);
            self.coordinators.insert(volume, coordinator.start());
        }
    }

    fn take_worst_due_need(&mut self) -> Option<Need> {
        let now = Instant::now();
        let can_start = |need: &Need| {
            !self.coordinators.contains_key(&need.volume) && self.repair_backoff.is_due(need, now)
        };

        let worst = self.needs.iter().position(can_start)?;
        Some(self.needs.remove(worst))
    }

    fn pause_repairs(&self) {
        for coordinator in self.coordinators.values() {
            coordinator.do_send(Pause);
        }
    }

    fn resume_repairs(&self) {
        for coordinator in self.coordinators.values() {
            coordinator.do_send(Resume);
        }
    }
}

fn log_restarts(catalog: &Catalog, dead: usize) {
    let message =
        format!("{dead} verifiers ended unexpectedly, and are started again; please report this");
    catalog.write_if_able(|tx| tx.log(Entry::new(Level::Warning, EventKind::Restarted, message)));
}

impl Actor for Supervisor {
    type Context = Context<Supervisor>;

    fn started(&mut self, context: &mut Context<Supervisor>) {
        let interval = (self.parts.config.period / 3600).clamp(SHORTEST_TICK, LONGEST_TICK);
        self.tick(context);
        context.run_interval(interval, Supervisor::tick);
    }
}

impl Handler<Finished> for Supervisor {
    type Result = ();

    fn handle(&mut self, Finished { need, outcome }: Finished, context: &mut Context<Supervisor>) {
        self.coordinators.remove(&need.volume);
        self.repair_backoff
            .record(&need, outcome, self.parts.config.period);
        self.start_repairs(context);
    }
}

#[cfg(test)]
mod tests {
    use decide::Node;
    use wire::Ticket;

    use super::*;
    use crate::{Config, Home, Owner};

    struct Crash;

    impl Message for Crash {
        type Result = ();
    }

    impl Handler<Crash> for Verifier {
        type Result = ();

        fn handle(&mut self, _: Crash, _: &mut Context<Verifier>) {
            panic!("on purpose");
        }
    }

    struct Verifiers;

    impl Message for Verifiers {
        type Result = Vec<Addr<Verifier>>;
    }

    impl Handler<Verifiers> for Supervisor {
        type Result = Vec<Addr<Verifier>>;

        fn handle(&mut self, _: Verifiers, _: &mut Context<Supervisor>) -> Self::Result {
            self.verifiers
                .values()
                .filter(|verifier| verifier.connected())
                .cloned()
                .collect()
        }
    }

    #[test]
    fn a_verifier_that_panics_is_started_again_and_reported() {
        let folder = tempfile::tempdir().unwrap();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let home = Home::new(folder.path());
        let owner = Owner::init(home, Config::default(), runtime.handle().clone()).unwrap();
        let parts = Arc::new(owner.auditor_parts());

        let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = silent.local_addr().unwrap().into();
        let node = Node::new(
            "n".into(),
            &Ticket {
                node: PeerId([1; 32]),
                address,
            },
            None,
        );
        parts
            .workshop
            .transfers
            .catalog
            .write(|tx| tx.save_node(&node))
            .unwrap();

        let watch = Watch::begin(&parts).unwrap();
        let supervisor = Supervisor::new(parts, watch, oneshot::channel().0);
        let crash_and_wait = async {
            let supervisor = supervisor.start();
            let living = async || loop {
                match supervisor.send(Verifiers).await.unwrap().pop() {
                    Some(verifier) => return verifier,
                    None => tokio::task::yield_now().await,
                }
            };
            let first = living().await;
            first.send(Crash).await.unwrap_err();
            assert!(living().await != first);
        };
        System::new().block_on(async {
            tokio::time::timeout(Duration::from_secs(60), crash_and_wait)
                .await
                .unwrap()
        });

        assert!(
            owner
                .events(0, 10)
                .unwrap()
                .iter()
                .any(|event| event.kind == EventKind::Restarted)
        );
    }
}
