//! Owns one incident from its start to its end.

use std::sync::Arc;

use actix::prelude::*;
use common::{Silent, Throttle};
use decide::plan::Need;
use snapshot::Outcome;

use crate::background;
use crate::owner::Owner;

pub(super) struct Finished {
    pub(super) need: Need,
    pub(super) resolved: bool,
}

impl Message for Finished {
    type Result = ();
}

pub(super) struct Coordinator {
    pub(super) owner: Arc<Owner>,
    pub(super) need: Need,
    pub(super) throttle: Arc<Throttle>,
    pub(super) report_to: Recipient<Finished>,
}

impl Actor for Coordinator {
    type Context = Context<Coordinator>;

    fn started(&mut self, context: &mut Context<Coordinator>) {
        let (owner, need, throttle) =
            (self.owner.clone(), self.need.clone(), self.throttle.clone());
        let work = async move {
            owner.apart(move |owner| background::perform(owner, &need, &throttle, &Silent)).await
        };
        context.spawn(work.into_actor(self).map(|outcome, this, context| {
            if let Some(error) = outcome.as_ref().err().filter(|error| !error.is_interrupted()) {
                tracing::error!(hint = error.hint, "a repair could not go on: {error}");
            }
            // With no incident the task was another's, or needless; the next scan tells which.
            let resolved = outcome.is_ok_and(|incident| {
                incident.is_none_or(|incident| incident.outcome == Outcome::Resolved)
            });
            this.report_to.do_send(Finished { need: this.need.clone(), resolved });
            context.stop();
        }));
    }
}
