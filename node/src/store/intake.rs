//! The uploads that are under way, each from its first frame to its commit.
//!
//! An owner that lost its link comes back before the node has noticed. So a second request for the
//! same replica takes the upload over, and the first is denied its next frame.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use wire::{Denial, Reason, Request};

use super::backend::{Backend, Place};
use super::resuming::Resuming;
use super::upload::Upload;

pub(super) struct Intakes {
    backend: Arc<dyn Backend>,
    slots: Mutex<HashMap<Place, Weak<Mutex<Slot>>>>,
}

#[derive(Default)]
struct Slot {
    /// Counts the requests that have had it. Only the last may use it.
    turn: u64,
    phase: Option<Phase>,
}

pub(super) enum Phase {
    Proving(Resuming),
    Receiving(Upload),
}

/// One request's hold on an upload. Dropping it touches the disk.
pub(crate) struct Intake {
    backend: Arc<dyn Backend>,
    place: Place,
    slot: Arc<Mutex<Slot>>,
    turn: u64,
}

/// What a frame has brought about.
pub(crate) enum Step {
    Taken,
    Proven(Vec<[u8; 32]>),
    Committed,
}

impl Intakes {
    pub(super) fn new(backend: Arc<dyn Backend>) -> Intakes {
        Intakes {
            backend,
            slots: Mutex::default(),
        }
    }

    pub(super) fn is_active(&self, place: Place) -> bool {
        self.slots
            .lock()
            .get(&place)
            .is_some_and(|slot| slot.strong_count() > 0)
    }

    /// Ends any other request's hold on this place, and only then calls `begin`.
    pub(super) fn take_over(
        &self,
        place: Place,
        begin: impl FnOnce() -> Result<Option<Phase>, Denial>,
    ) -> Result<Intake, Denial> {
        let shared = self.slot(place);
        let mut slot = shared.lock();
        slot.turn += 1;
        drop(slot.phase.take());

        slot.phase = begin()?;
        Ok(Intake {
            backend: self.backend.clone(),
            place,
            slot: shared.clone(),
            turn: slot.turn,
        })
    }

    fn slot(&self, place: Place) -> Arc<Mutex<Slot>> {
        let mut slots = self.slots.lock();
        slots.retain(|_, slot| slot.strong_count() > 0);

        let slot = slots
            .get(&place)
            .and_then(Weak::upgrade)
            .unwrap_or_default();
        slots.insert(place, Arc::downgrade(&slot));
        slot
    }
}

impl Intake {
    pub(crate) fn advance(&self, request: &Request, body: &[u8]) -> Result<Step, Denial> {
        let mut slot = self.slot.lock();
        if slot.turn != self.turn {
            return Err(Denial::new(
                Reason::Busy,
                "another request has taken the upload over",
            ));
        }

        let outcome = slot.advance(request, body);
        if outcome
            .as_ref()
            .is_err_and(|denial| denial.reason == Reason::Full)
        {
            // It could not be finished here, and is in the way of what could. If this fails, it expires.
            let _ = self.backend.discard(self.place);
        }
        outcome
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        let mut slot = self.slot.lock();
        if slot.turn == self.turn {
            drop(slot.phase.take());
        }
    }
}

impl Slot {
    /// It has no phase after a commit, or after a failure.
    fn advance(&mut self, request: &Request, body: &[u8]) -> Result<Step, Denial> {
        match (self.phase.take(), request) {
            (Some(Phase::Proving(mut resuming)), Request::ProveHeld { nonce }) => {
                let digests = resuming.prove(nonce)?;
                self.phase = Some(Phase::Proving(resuming));
                Ok(Step::Proven(digests))
            }
            (Some(Phase::Proving(resuming)), &Request::GoOn { from }) => {
                self.phase = Some(Phase::Receiving(resuming.go_on(from.into())?));
                Ok(Step::Taken)
            }
            (Some(Phase::Receiving(mut upload)), Request::Parcel) => {
                upload.append(body)?;
                self.phase = Some(Phase::Receiving(upload));
                Ok(Step::Taken)
            }
            (Some(Phase::Receiving(upload)), Request::Commit) => {
                upload.commit(body)?;
                Ok(Step::Committed)
            }
            _ => Err(Reason::Invalid.into()),
        }
    }
}
