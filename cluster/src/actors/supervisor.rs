//! Keeps a verifier alive for every node, and starts coordinators, worst need first.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use catalog::Entry;
use common::{Result, Silent, Throttle};
use decide::plan::{Need, Task};
use decide::schedule;
use snapshot::Level;
use tokio::sync::{Semaphore, oneshot};
use wire::{Id, PeerId};

use super::coordinator::{Coordinator, Finished, IncidentWork, Pause, Resume};
use super::scan::{Scan, Watch};
use super::verifier::{Assign, CROWD, Verifier};
use crate::background;
use crate::owner::Owner;

/// How often the catalog is looked at: with a short period, and with a long one.
const TICKS: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(1));

pub(super) struct Supervisor {
    owner: Arc<Owner>,
    watch: Watch,
    looking: bool,
    /// The last error in looking, which is logged once.
    complaint: Option<String>,
    verifiers: HashMap<PeerId, Addr<Verifier>>,
    coordinators: HashMap<Id, Addr<Coordinator>>,
    needs: Vec<Need>,
    /// For each task that was left unresolved: how often, and when it may be tried again.
    setbacks: HashMap<(Id, Task), (u32, Instant)>,
    /// The nodes that answer. One more is reason to try everything again.
    answering: BTreeSet<PeerId>,
    chores: BTreeSet<Id>,
    /// How often those very chores have been tried, and when they may be again; `None` while they are.
    chore_attempts: u32,
    next_sweep: Option<Instant>,
    throttle: Arc<Throttle>,
    crowd: Arc<Semaphore>,
    _alive: oneshot::Sender<()>,
}

impl Supervisor {
    pub(super) fn new(owner: Arc<Owner>, watch: Watch, alive: oneshot::Sender<()>) -> Supervisor {
        let (throttle, next_sweep) =
            (Arc::new(Throttle::new(owner.config.repair_bandwidth)), Some(Instant::now()));
        let (looking, complaint, verifiers, coordinators, needs, setbacks, answering) =
            Default::default();
        Supervisor {
            owner,
            watch,
            looking,
            complaint,
            verifiers,
            coordinators,
            needs,
            setbacks,
            answering,
            chores: BTreeSet::new(),
            chore_attempts: 0,
            next_sweep,
            throttle,
            crowd: Arc::new(Semaphore::new(CROWD)),
            _alive: alive,
        }
    }

    fn tick(&mut self, context: &mut Context<Supervisor>) {
        self.coordinators.retain(|_, coordinator| coordinator.connected());
        if self.owner.is_stopping() {
            self.coordinators.values().for_each(|coordinator| coordinator.do_send(Resume));
            // Coordinators notice that too, and record how far they came.
            if self.coordinators.is_empty() {
                context.stop();
            }
            return;
        }
        self.start_repairs(context);
        self.start_chores(context);
        if std::mem::replace(&mut self.looking, true) {
            return;
        }
        let (owner, mut watch) = (self.owner.clone(), self.watch.clone());
        let dead = self.verifiers.extract_if(|_, verifier| !verifier.connected()).count();
        let look = move |owner: &Arc<Owner>| {
            if dead > 0 {
                watch.forget();
                let message = format!(
                    "{dead} verifiers ended unexpectedly, and are started again; please report \
                     this"
                );
                owner
                    .catalog
                    .write_if_able(|tx| tx.log(Entry::new(Level::Warning, "restarted", message)));
            }
            Ok((watch.look(owner), watch))
        };
        let look = async move { owner.apart(look).await };
        context.spawn(look.into_actor(self).map(|looked, this, context| {
            this.looking = false;
            let scan = looked.and_then(|(scan, watch)| {
                this.watch = watch;
                scan
            });
            this.take(scan, context);
        }));
    }

    fn take(&mut self, scan: Result<Option<Scan>>, context: &mut Context<Supervisor>) {
        let complaint = scan.as_ref().err().filter(|error| !error.is_interrupted());
        if let Some(error) =
            complaint.filter(|error| self.complaint.as_ref() != Some(&error.message))
        {
            tracing::error!(hint = error.hint, "{error}");
        }
        self.complaint = complaint.map(|error| error.message.clone());
        for coordinator in self.coordinators.values() {
            if complaint.is_some_and(|error| error.fault.may_pass()) {
                coordinator.do_send(Pause)
            } else {
                coordinator.do_send(Resume)
            }
        }
        let Ok(Some(scan)) = scan else { return };
        let has_new_hope = scan.impatient || !scan.answering.is_subset(&self.answering);
        if has_new_hope {
            self.setbacks.values_mut().for_each(|(_, retry)| *retry = Instant::now());
        }
        if has_new_hope || !scan.chores.is_subset(&self.chores) {
            self.chore_attempts = 0;
            self.next_sweep = self.next_sweep.map(|_| Instant::now());
        }
        self.chores = scan.chores;

        let mut before = std::mem::take(&mut self.verifiers);
        for assignment in scan.assignments {
            let start = || {
                Verifier::new(self.owner.clone(), self.crowd.clone(), assignment.node.clone())
                    .start()
            };
            let verifier = before.remove(&assignment.node.id).unwrap_or_else(start);
            self.verifiers.insert(assignment.node.id, verifier.clone());
            // Scans are few and paced, so the mailbox needs no bound of its own.
            verifier.do_send(Assign(Some(assignment)));
        }
        before.into_values().for_each(|verifier| verifier.do_send(Assign(None)));
        self.setbacks.retain(|(volume, _), _| scan.needs.iter().any(|need| need.volume == *volume));
        (self.answering, self.needs) = (scan.answering, scan.needs);
        self.start_repairs(context);
    }

    /// Each try may audit whole archives, so the pauses grow as those between repairs do.
    fn start_chores(&mut self, context: &mut Context<Supervisor>) {
        if self.chores.is_empty() || self.next_sweep.take_if(|due| *due <= Instant::now()).is_none()
        {
            return;
        }
        let owner = self.owner.clone();
        let work = async move {
            owner
                .apart(|owner| {
                    background::tidy_up(
                        &owner.transfers,
                        &owner.gatekeeper,
                        common::Job::new(&Silent, &owner.shutdown),
                    )
                })
                .await
        };

        context.spawn(work.into_actor(self).map(|outcome, this, _| {
            if let Some(error) = outcome.err().filter(|error| !error.is_interrupted()) {
                tracing::error!(hint = error.hint, "a sweep could not go on: {error}");
            }
            let pause = schedule::repair_backoff(this.owner.config.period, this.chore_attempts);
            this.chore_attempts = this.chore_attempts.saturating_add(1);
            this.next_sweep = Some(Instant::now() + pause);
        }));
    }

    fn start_repairs(&mut self, context: &mut Context<Supervisor>) {
        let now = Instant::now();
        while self.coordinators.len() < usize::from(self.owner.config.repairs) {
            let is_due = |need: &Need| {
                self.setbacks.get(&(need.volume, need.task)).is_none_or(|(_, retry)| *retry <= now)
            };
            let Some(at) = self
                .needs
                .iter()
                .position(|need| !self.coordinators.contains_key(&need.volume) && is_due(need))
            else {
                return;
            };
            let need = self.needs.remove(at);
            let (volume, report_to) = (need.volume, context.address().recipient());
            let work = IncidentWork {
                workshop: self.owner.workshop.clone(),
                shutdown: self.owner.shutdown.clone(),
                throttle: self.throttle.clone(),
                need: need.clone(),
                open: None,
            };
            self.coordinators.insert(
                volume,
                Coordinator::new(self.owner.runtime.clone(), need, Box::new(work), report_to)
                    .start(),
            );
        }
    }
}

impl Actor for Supervisor {
    type Context = Context<Supervisor>;

    fn started(&mut self, context: &mut Context<Supervisor>) {
        self.tick(context);
        context.run_interval(
            (self.owner.config.period / 3600).clamp(TICKS.0, TICKS.1),
            Supervisor::tick,
        );
    }
}

impl Handler<Finished> for Supervisor {
    type Result = ();

    fn handle(&mut self, Finished { need, outcome }: Finished, context: &mut Context<Supervisor>) {
        self.coordinators.remove(&need.volume);
        let key = (need.volume, need.task);
        let attempts = self.setbacks.remove(&key).map_or(0, |(attempts, _)| attempts + 1);
        if outcome != snapshot::Outcome::Resolved {
            self.setbacks.insert(
                key,
                (
                    attempts,
                    Instant::now() + schedule::repair_backoff(self.owner.config.period, attempts),
                ),
            );
        }
        self.start_repairs(context);
    }
}

#[cfg(test)]
mod tests {
    use decide::Node;
    use wire::Ticket;

    use super::*;
    use crate::home::{Config, Home};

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
            self.verifiers.values().filter(|verifier| verifier.connected()).cloned().collect()
        }
    }

    #[test]
    fn a_verifier_that_panics_is_started_again_and_reported() {
        let (home, runtime) =
            (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
        let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = silent.local_addr().unwrap().into();
        let node = Node::new("n".into(), &Ticket { node: PeerId([1; 32]), address }, None);
        let owner =
            Owner::init(Home::new(home.path()), Config::default(), runtime.handle().clone())
                .unwrap();
        owner.catalog.write(|tx| tx.save_node(&node)).unwrap();
        let supervisor =
            Supervisor::new(owner.clone(), Watch::begin(&owner).unwrap(), oneshot::channel().0);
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
            tokio::time::timeout(Duration::from_secs(60), crash_and_wait).await.unwrap()
        });
        assert!(owner.events(0, 10).unwrap().iter().any(|event| event.kind == "restarted"));
    }
}
