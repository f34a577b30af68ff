//! A job, for the work that still needs all of the owner.

use std::sync::Arc;

use common::{Job, Observer, Throttle};

use crate::owner::Owner;

#[derive(Clone, Copy)]
pub(crate) struct OwnerJob<'a> {
    pub(crate) owner: &'a Arc<Owner>,
    pub(crate) observer: &'a dyn Observer,
    pub(crate) throttle: &'a Throttle,
}

impl<'a> OwnerJob<'a> {
    pub(crate) fn job(self) -> Job<'a> {
        Job::new(self.observer, &self.owner.shutdown).throttled(self.throttle)
    }
}
