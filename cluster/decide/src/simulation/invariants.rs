//! What must hold in the simulated world, whatever happens there.

use snapshot::{ArchiveState, State};

use super::world::{NODES, Simulated, World};

impl World {
    /// After an hour, of which the auditor has `watched` so many.
    pub(super) fn check_replicas(&mut self, watched: u64) {
        for index in 0..self.copies.len() {
            let copy = &self.copies[index];
            let is_hopeless = !self.is_recoverable(copy);
            let is_unheard = !self.is_on(copy.host);
            let is_healthy = copy.evidence.state(self.now().wall) == State::Healthy;

            let copy = &mut self.copies[index];
            copy.hopeless_hours = if is_hopeless {
                copy.hopeless_hours + watched
            } else {
                0
            };
            if is_unheard {
                copy.unheard_hours += watched;
            }
            assert!(
                !is_healthy || copy.hopeless_hours <= 48,
                "an unrecoverable replica stayed healthy for two periods"
            );
        }
    }

    pub(super) fn check_volumes(&mut self, watched: u64) {
        for volume in 0..self.volumes.len() {
            if !self.is_short(volume) {
                self.exposure[volume] = 0;
            } else if self.has_room(volume) && self.has_source(volume) {
                self.exposure[volume] += watched;
            }
            assert!(
                self.exposure[volume] <= 72 + 48,
                "a volume that could be repaired was left short"
            );
        }
    }

    /// A replica is retired only for a cause.
    pub(super) fn check_retired(&self, volume: usize, gone: &Simulated) {
        let is_surplus = self.review(volume).missing() == 0
            && !gone.evidence.is_overdue(self.now(), self.policy.grace());
        assert!(
            gone.tainted || is_surplus || gone.unheard_hours >= 24,
            "a good replica was moved after {} hours",
            gone.unheard_hours
        );
    }

    /// After a month in which nothing has misbehaved.
    pub(super) fn check_calm(&self) {
        for volume in (0..self.volumes.len()).filter(|&volume| self.has_source(volume)) {
            let has_light_rot = self.copies_of(volume).any(|copy| copy.damage > 0.0);
            let is_safe = self.review(volume).standing(false) == ArchiveState::Safe;
            assert!(
                has_light_rot || is_safe,
                "a calm month did not make it safe"
            );
        }
    }

    fn is_good(&self, host: usize) -> bool {
        self.is_on(host) && !self.cheats(host)
    }

    fn is_short(&self, volume: usize) -> bool {
        let intact = || {
            self.copies_of(volume)
                .filter(|copy| self.is_recoverable(copy))
        };
        let wanted = usize::from(self.volumes[volume].copies);
        intact().count() < wanted || !intact().any(|copy| self.is_good(copy.host))
    }

    fn has_room(&self, volume: usize) -> bool {
        let is_free = |host: usize| self.copies_of(volume).all(|copy| copy.host != host);
        (0..NODES).any(|host| self.is_good(host) && is_free(host))
    }
}
