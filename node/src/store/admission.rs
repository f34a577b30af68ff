//! Lets uploads in, and clears away those that were never finished.

use wire::{Denial, Id, Mirror, PeerId, Target, limits};

use super::backend::{Place, UnfinishedUpload, unless_lost};
use super::intake::{Intake, Phase};
use super::parcels::Parcelling;
use super::quota::Need;
use super::resuming::Resuming;
use super::upload::{Admitted, Upload, bytes_needed};
use super::{Store, invalid, unavailable};

/// What becomes of an upload that breaks off.
#[derive(Clone, Copy)]
pub(crate) enum IfBroken {
    Remove,
    Keep,
}

impl Store {
    /// With a `mirror`, the replica's data is in exported files.
    pub(crate) fn upload(
        &self,
        owner: PeerId,
        target: Target,
        mirror: Option<Vec<u8>>,
        if_broken: IfBroken,
    ) -> Result<Intake, Denial> {
        let place = Place {
            owner,
            replica: target.replica,
        };

        self.intakes.take_over(place, || {
            let admitted = self.admit(place, target, mirror)?;
            let phase = match if_broken {
                IfBroken::Remove => {
                    let draft = self
                        .backend
                        .draft(place)
                        .map_err(|error| admitted.blame(error))?;
                    Phase::Receiving(Upload::begin(admitted, draft, 0)?)
                }
                IfBroken::Keep => {
                    let kept = self
                        .backend
                        .kept(place)
                        .map_err(|error| admitted.blame(error))?;
                    Phase::Proving(Resuming::new(admitted, kept))
                }
            };
            Ok(Some(phase))
        })
    }

    fn admit(
        &self,
        place: Place,
        target: Target,
        mirror: Option<Vec<u8>>,
    ) -> Result<Admitted, Denial> {
        let shape = target.shape;
        if let Some(mirror) = &mirror {
            self.check_exported(mirror)?;
        }
        if shape.blocks() > limits::REPLICA_BLOCKS {
            return Err(invalid("the replica is larger than a volume can be"));
        }

        let exists = unless_lost(self.parts(place))?.is_some();
        if exists {
            return Err(invalid("that replica exists, and is never overwritten"));
        }

        let need = self.make_room(place, bytes_needed(shape, mirror.as_deref()))?;
        Ok(Admitted {
            backend: self.backend.clone(),
            parcelling: Parcelling::new(shape, mirror.as_deref()),
            mirror,
            reservation: self.quota.reserve_for(need)?,
        })
    }

    fn check_exported(&self, mirror: &[u8]) -> Result<(), Denial> {
        let Some(Mirror { export, .. }) = Mirror::from_bytes(mirror) else {
            return Err(invalid("the list of files is not valid"));
        };

        self.check_export(&export)
    }

    pub(super) fn check_export(&self, export: &str) -> Result<(), Denial> {
        if !self.exports.has(export) {
            let how = if self.is_alone() { "start" } else { "add" };
            let detail =
                format!("it exports nothing as {export:?}; {how} it with --export {export}=DIR");
            return Err(invalid(&detail));
        }
        Ok(())
    }

    /// Unfinished uploads give way to a new one, oldest first, if that is enough to let it in.
    fn make_room(&self, place: Place, bytes: u64) -> Result<Need, Denial> {
        let mut idle = self.backend.unfinished().map_err(unavailable)?;
        let own = idle.iter().find(|upload| upload.place == place);
        let need = Need {
            bytes,
            on_disk_already: own.map_or(0, |own| own.bytes),
        };

        // Nothing tells whether another process is at work on one, so only time ends it.
        if !self.is_alone() {
            self.expire(&idle)?;
            return Ok(need);
        }

        idle.retain(|upload| !self.intakes.is_active(upload.place));
        idle.sort_by_key(|upload| upload.touched);
        let idle_bytes = idle.iter().map(|upload| upload.bytes).sum();
        let mut shortfall = self
            .quota
            .shortfall(need, idle_bytes)
            .map_err(unavailable)?;
        if shortfall > idle_bytes {
            return Ok(need);
        }

        for upload in idle {
            if shortfall > 0 && self.discard_if_idle(&upload)? {
                shortfall = shortfall.saturating_sub(upload.bytes);
            }
        }
        Ok(need)
    }

    pub(crate) fn discard(&self, owner: PeerId, replica: Id) -> Result<(), Denial> {
        let place = Place { owner, replica };
        let discard = || {
            self.backend.discard(place).map_err(unavailable)?;
            Ok(None)
        };

        self.intakes.take_over(place, discard)?;
        Ok(())
    }

    fn discard_if_idle(&self, upload: &UnfinishedUpload) -> Result<bool, Denial> {
        if self.intakes.is_active(upload.place) {
            return Ok(false);
        }
        self.discard(upload.place.owner, upload.place.replica)?;
        Ok(true)
    }

    /// Discards the unfinished uploads whose owners have not come back for them.
    pub(crate) fn expire_unfinished(&self) -> Result<(), Denial> {
        self.expire(&self.backend.unfinished().map_err(unavailable)?)
    }

    fn expire(&self, uploads: &[UnfinishedUpload]) -> Result<(), Denial> {
        for upload in uploads
            .iter()
            .filter(|upload| !self.intakes.is_active(upload.place))
        {
            if upload
                .touched
                .elapsed()
                .is_ok_and(|age| age > limits::UNFINISHED)
            {
                self.discard_if_idle(upload)?;
            }
        }
        Ok(())
    }
}
