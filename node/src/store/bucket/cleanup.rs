//! A store cannot rename, so a replica that is being written or deleted has an `unfinished`
//! object beside its parts, and does not count. A note in the node's own folder, with the ids of
//! its multipart uploads, lets whatever a crash or an outage leaves be cleaned up later.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use object_store::ObjectStoreExt;
use object_store::multipart::MultipartStore;

use super::client::Bucket;
use crate::store::backend::{Backend, Place};

pub(super) const UNFINISHED: &str = "unfinished";

impl Bucket {
    pub(super) fn note(&self, place: Place) -> PathBuf {
        self.0
            .notes
            .join(format!("{} {}", place.owner, place.replica))
    }

    /// From here on the replica does not count, and is swept unless its note is removed.
    pub(super) fn unsettle(&self, place: Place) -> io::Result<Unsettled> {
        if !self.0.busy.lock().insert(place) {
            return Err(io::Error::other("that replica is being written"));
        }
        let note = File::options()
            .append(true)
            .create(true)
            .open(self.note(place));
        let unsettled = Unsettled {
            bucket: self.clone(),
            place,
            note,
        };
        self.put(&self.part(place, UNFINISHED), Vec::new())
            .map(|()| unsettled)
    }

    pub(super) fn erase(&self, place: Place) -> io::Result<()> {
        let (flag, note) = (
            self.part(place, UNFINISHED),
            fs::read_to_string(self.note(place))?,
        );
        let objects = self.list(&self.part(place, ""))?;
        // Without the flag the replica was finished, and only the note is left over.
        if objects.iter().any(|object| object.location == flag) {
            for (part, id) in note.lines().filter_map(|line| line.split_once(' ')) {
                self.wait(
                    self.0
                        .store
                        .abort_multipart(&self.part(place, part), &id.to_owned()),
                )
                .or_else(|_| self.check())?;
            }
            let parts = objects
                .iter()
                .map(|object| &object.location)
                .filter(|&key| *key != flag);
            parts
                .chain([&flag])
                .try_for_each(|key| self.wait(self.0.store.delete(key)))?;
        }
        fs::remove_file(self.note(place))
    }

    /// Cleans up what earlier uploads and deletions left. What fails is tried at the next sweep.
    pub(crate) fn sweep(&self) {
        for entry in fs::read_dir(&self.0.notes).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let place = name.split_once(' ').and_then(|(owner, replica)| {
                Some(Place {
                    owner: owner.parse().ok()?,
                    replica: replica.parse().ok()?,
                })
            });
            if place
                .filter(|place| !self.0.busy.lock().contains(place))
                .is_some_and(|place| self.erase(place).is_err())
            {
                return;
            }
        }
    }
}

pub(super) struct Unsettled {
    pub(super) bucket: Bucket,
    pub(super) place: Place,
    pub(super) note: io::Result<File>,
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        let _ = self.bucket.erase(self.place);
        self.bucket.0.busy.lock().remove(&self.place);
    }
}
