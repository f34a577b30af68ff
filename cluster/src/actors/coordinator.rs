//! Owns one incident from its start to its end. It has each step carried out on a thread for
//! blocking work, and can be paused between any two.

use std::sync::Arc;

use actix::prelude::*;
use common::{Error, Job, Result, Shutdown, Silent, Throttle};
use decide::plan::Need;
use snapshot::Outcome;
use tokio::runtime::Handle;

use crate::background::{OpenIncident, Stepped};
use crate::keeping::Absent;
use crate::workshop::Workshop;

/// Work that is done a step at a time. A step blocks, and so may dropping the work.
pub(super) trait Stepwise: Send {
    fn step(self: Box<Self>) -> Result<Advance>;
}

pub(super) enum Advance {
    More(Box<dyn Stepwise>),
    Ended(Outcome),
}

/// Lets the step that is under way end, and begins no other. What has been read is kept.
pub(super) struct Pause;

pub(super) struct Resume;

pub(super) struct Finished {
    pub(super) need: Need,
    pub(super) outcome: Outcome,
}

impl Message for Pause {
    type Result = ();
}

impl Message for Resume {
    type Result = ();
}

impl Message for Finished {
    type Result = ();
}

pub(super) struct Coordinator {
    runtime: Handle,
    need: Need,
    report_to: Recipient<Finished>,
    /// `None` during a step.
    work: Option<Box<dyn Stepwise>>,
    is_paused: bool,
}

impl Coordinator {
    pub(super) fn new(
        runtime: Handle,
        need: Need,
        work: Box<dyn Stepwise>,
        report_to: Recipient<Finished>,
    ) -> Coordinator {
        Coordinator {
            runtime,
            need,
            report_to,
            work: Some(work),
            is_paused: false,
        }
    }

    fn begin_step(&mut self, context: &mut Context<Coordinator>) {
        let Some(work) = self.work.take_if(|_| !self.is_paused) else {
            return;
        };

        let step = self.runtime.spawn_blocking(move || work.step());
        context.spawn(step.into_actor(self).map(|advance, this, context| {
            this.end_step(
                advance.unwrap_or_else(|panic| Err(Error::bug(panic))),
                context,
            );
        }));
    }

    fn end_step(&mut self, advance: Result<Advance>, context: &mut Context<Coordinator>) {
        let outcome = match advance {
            Ok(Advance::More(work)) => {
                self.work = Some(work);
                return self.begin_step(context);
            }
            Ok(Advance::Ended(outcome)) => outcome,
            Err(error) => {
                if !error.is_interrupted() {
                    tracing::error!(hint = error.hint, "a repair could not go on: {error}");
                }
                Outcome::Unresolved
            }
        };

        self.report_to.do_send(Finished {
            need: self.need.clone(),
            outcome,
        });
        context.stop();
    }
}

impl Actor for Coordinator {
    type Context = Context<Coordinator>;

    fn started(&mut self, context: &mut Context<Coordinator>) {
        self.begin_step(context);
    }
}

impl Drop for Coordinator {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            self.runtime.spawn_blocking(move || drop(work));
        }
    }
}

impl Handler<Pause> for Coordinator {
    type Result = ();

    fn handle(&mut self, _: Pause, _: &mut Context<Coordinator>) {
        self.is_paused = true;
    }
}

impl Handler<Resume> for Coordinator {
    type Result = ();

    fn handle(&mut self, _: Resume, context: &mut Context<Coordinator>) {
        self.is_paused = false;
        self.begin_step(context);
    }
}

/// The incident of one need. Opening it is its first step.
pub(super) struct IncidentWork {
    pub(super) workshop: Workshop,
    pub(super) shutdown: Arc<Shutdown>,
    pub(super) throttle: Arc<Throttle>,
    pub(super) need: Need,
    pub(super) open: Option<Box<OpenIncident>>,
}

impl Stepwise for IncidentWork {
    fn step(mut self: Box<Self>) -> Result<Advance> {
        let Some(open) = self.open.take() else {
            self.open = OpenIncident::open(
                &self.workshop,
                self.need.volume,
                self.need.task,
                Absent::Leave,
            )?;

            // With no incident the task was another's, or needless; the next scan tells which.
            return Ok(match self.open {
                Some(_) => Advance::More(self),
                None => Advance::Ended(Outcome::Resolved),
            });
        };

        let job = Job::new(&Silent, &self.shutdown).throttled(&self.throttle);
        match open.step(job)? {
            Stepped::Unfinished(open) => {
                self.open = Some(open);
                Ok(Advance::More(self))
            }
            Stepped::Closed(incident) => Ok(Advance::Ended(incident.outcome)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;
    use std::sync::mpsc;

    use decide::plan::Task;
    use wire::Id;

    use super::*;

    /// Three steps, each of which waits for the word to end.
    struct Gated {
        gate: mpsc::Receiver<()>,
        done: Arc<AtomicUsize>,
    }

    impl Stepwise for Gated {
        fn step(self: Box<Self>) -> Result<Advance> {
            self.gate.recv().unwrap();
            match self.done.fetch_add(1, Relaxed) {
                2 => Ok(Advance::Ended(Outcome::Resolved)),
                _ => Ok(Advance::More(self)),
            }
        }
    }

    struct Listener(Option<tokio::sync::oneshot::Sender<Outcome>>);

    impl Actor for Listener {
        type Context = Context<Listener>;
    }

    impl Handler<Finished> for Listener {
        type Result = ();

        fn handle(&mut self, finished: Finished, _: &mut Context<Listener>) {
            self.0.take().unwrap().send(finished.outcome).unwrap();
        }
    }

    struct IsBetweenSteps;

    impl Message for IsBetweenSteps {
        type Result = bool;
    }

    impl Handler<IsBetweenSteps> for Coordinator {
        type Result = bool;

        fn handle(&mut self, _: IsBetweenSteps, _: &mut Context<Coordinator>) -> bool {
            self.work.is_some()
        }
    }

    #[test]
    fn a_paused_coordinator_ends_its_step_and_goes_on_from_there_when_resumed() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (open_gate, gate) = mpsc::channel();
        let (tell, told) = tokio::sync::oneshot::channel();
        let done = Arc::new(AtomicUsize::new(0));
        let work = Box::new(Gated {
            gate,
            done: done.clone(),
        });
        let need = Need {
            healthy: 0,
            task: Task::Replace,
            volume: Id([0; 16]),
            node: None,
            cause: String::new(),
        };

        System::new().block_on(async {
            let listener = Listener(Some(tell)).start().recipient();
            let coordinator =
                Coordinator::new(runtime.handle().clone(), need, work, listener).start();
            coordinator.send(Pause).await.unwrap();

            // Nothing but the pause holds the later steps back.
            for _ in 0..3 {
                open_gate.send(()).unwrap();
            }
            while !coordinator.send(IsBetweenSteps).await.unwrap() {}
            assert_eq!(done.load(Relaxed), 1);

            coordinator.send(Resume).await.unwrap();
            assert_eq!(told.await.unwrap(), Outcome::Resolved);
            assert_eq!(done.load(Relaxed), 3);
        });
    }
}
