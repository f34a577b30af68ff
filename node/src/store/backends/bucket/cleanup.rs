//! A store cannot rename, so a replica that is being written or deleted has an `unfinished`
//! object beside its parts, and does not count. A note in the node's own folder, with the ids of
//! its multipart uploads, lets whatever a crash or an outage leaves be cleaned up later. Whoever is
//! at work on a replica holds a lock on its note, since the commands of one home share the notes.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use object_store::multipart::MultipartStore;
use parking_lot::Mutex;

use super::client::Client;
use crate::store::backend::{Place, UnfinishedUpload};

pub(super) const UNFINISHED: &str = "unfinished";

/// What becomes of a replica that is dropped before it is finished.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Leftovers {
    Erased,
    /// Its objects stay under their flag, until it is resumed or discarded.
    Kept,
}

pub(super) struct Cleanup {
    client: Arc<Client>,
    /// The folder of the notes.
    notes: PathBuf,
    leftovers: Leftovers,
    /// Replicas that this process is writing or deleting.
    busy: Mutex<HashSet<Place>>,
}

/// A replica that does not count. It is cleaned up when this is dropped, unless it was finished.
#[must_use]
pub(super) struct UnfinishedReplica {
    cleanup: Arc<Cleanup>,
    pub(super) place: Place,
    note: io::Result<File>,
    /// The uploads of an earlier attempt could not be aborted, so the note outlives this one.
    has_leftovers: bool,
}

fn parse_note_name(name: &str) -> Option<Place> {
    let (owner, replica) = name.split_once(' ')?;
    Some(Place {
        owner: owner.parse().ok()?,
        replica: replica.parse().ok()?,
    })
}

/// Takes the lock if it is free.
fn is_locked(note: &File) -> bool {
    matches!(note.try_lock(), Err(fs::TryLockError::WouldBlock))
}

fn being_written() -> io::Error {
    io::Error::other("that replica is being written")
}

impl Cleanup {
    pub(super) fn new(
        client: Arc<Client>,
        notes: PathBuf,
        leftovers: Leftovers,
    ) -> io::Result<Cleanup> {
        fs::create_dir_all(&notes)?;
        Ok(Cleanup {
            client,
            notes,
            leftovers,
            busy: Mutex::default(),
        })
    }

    fn note_path(&self, place: Place) -> PathBuf {
        let Place { owner, replica } = place;
        self.notes.join(format!("{owner} {replica}"))
    }

    fn is_busy(&self, place: Place) -> bool {
        self.busy.lock().contains(&place)
    }

    /// From here on the replica does not count, and is swept unless its note is removed.
    pub(super) fn mark_unfinished(
        self: &Arc<Cleanup>,
        place: Place,
    ) -> io::Result<UnfinishedReplica> {
        if !self.busy.lock().insert(place) {
            return Err(being_written());
        }

        let note = File::options()
            .append(true)
            .create(true)
            .open(self.note_path(place));
        if note.as_ref().is_ok_and(is_locked) {
            self.busy.lock().remove(&place);
            return Err(being_written());
        }

        // Made before the flag is put, so that a failure there is cleaned up too.
        let mut unfinished = UnfinishedReplica {
            cleanup: self.clone(),
            place,
            note,
            has_leftovers: false,
        };

        let flag = self.client.part_key(place, UNFINISHED);
        self.client.put(&flag, Vec::new())?;

        // A process that was killed may have left multipart uploads, which are billed.
        unfinished.has_leftovers = unfinished.note.is_ok() && self.keep(place).is_err();
        Ok(unfinished)
    }

    pub(super) fn erase(&self, place: Place) -> io::Result<()> {
        self.client.settle_prefix()?;
        let flag = self.client.part_key(place, UNFINISHED);
        let note = fs::read_to_string(self.note_path(place))?;
        let objects = self.client.list_parts(place)?;

        let aborted = self.abort_uploads(place, &note);

        // Without the flag the replica was finished, and only the note is left over.
        if objects.iter().any(|object| object.location == flag) {
            for part in objects.iter().filter(|object| object.location != flag) {
                self.client.delete(&part.location)?;
            }
            self.client.delete(&flag)?;
        }
        aborted?;

        fs::remove_file(self.note_path(place))
    }

    /// The chunks of an upload are billed until this succeeds, so until then its note stays.
    fn abort_uploads(&self, place: Place, note: &str) -> io::Result<()> {
        let client = &self.client;
        for (part, id) in note.lines().filter_map(|line| line.split_once(' ')) {
            let key = client.part_key(place, part);
            match client.block_on(client.s3.abort_multipart(&key, &id.to_owned())) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives up the multipart uploads in the note, and leaves the objects.
    fn keep(&self, place: Place) -> io::Result<()> {
        let note = fs::read_to_string(self.note_path(place))?;
        self.abort_uploads(place, &note)?;
        fs::write(self.note_path(place), "")
    }

    fn noted(&self) -> Vec<Place> {
        let notes = fs::read_dir(&self.notes).into_iter().flatten().flatten();
        notes
            .filter_map(|note| parse_note_name(&note.file_name().to_string_lossy()))
            .collect()
    }

    pub(super) fn unfinished(&self) -> io::Result<Vec<UnfinishedUpload>> {
        let mut uploads = Vec::new();
        for place in self.noted() {
            let Ok(note) = self.note_path(place).metadata() else {
                continue;
            };
            let objects = self.client.list_parts(place)?;

            uploads.push(UnfinishedUpload {
                place,
                bytes: objects.iter().map(|object| object.size).sum(),
                touched: note.modified()?,
            });
        }
        Ok(uploads)
    }

    pub(super) fn sweep(&self) {
        for place in self.noted() {
            if self.erase_if_idle(place).is_err() {
                return;
            }
        }
    }

    pub(super) fn erase_if_idle(&self, place: Place) -> io::Result<()> {
        let note = match File::open(self.note_path(place)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            note => note?,
        };

        if self.is_busy(place) || is_locked(&note) {
            return Ok(());
        }
        self.erase(place)
    }
}

impl UnfinishedReplica {
    pub(super) fn client(&self) -> &Arc<Client> {
        &self.cleanup.client
    }

    /// Adds a multipart upload to the note, durably.
    pub(super) fn note_upload(&mut self, part: &str, id: &str) -> io::Result<()> {
        let note = self
            .note
            .as_mut()
            .map_err(|error| io::Error::other(error.to_string()))?;

        writeln!(note, "{part} {id}")?;
        note.sync_all()
    }

    /// Makes the replica count.
    pub(super) fn finish(&self) -> io::Result<()> {
        let client = self.client();
        client.delete(&client.part_key(self.place, UNFINISHED))?;

        if !self.has_leftovers {
            fs::remove_file(self.cleanup.note_path(self.place))?;
        }
        Ok(())
    }
}

impl Drop for UnfinishedReplica {
    fn drop(&mut self) {
        // The note stays if this fails, so a later sweep or discard has another try.
        let _ = match self.cleanup.leftovers {
            Leftovers::Erased => self.cleanup.erase(self.place),
            Leftovers::Kept => self.cleanup.keep(self.place),
        };
        self.cleanup.busy.lock().remove(&self.place);
    }
}
