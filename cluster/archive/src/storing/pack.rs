//! A volume that the files of a folder share.

use std::path::Path;

use common::{MachineFault, Result};
use proto::{Id, Member};

use super::cutting::{Cut, Gathered, total};
use super::earlier::StoredFile;
use super::known::Sorted;
use super::open_file::OpenFile;
use super::packing::{MemberLimits, Packing};
use super::segments::Segments;
use super::sink::{Input, Label};
use super::writer::Writer;
use crate::index::Contents;
use crate::media;
use crate::source_errors::{changed, torn};
use crate::spool::Spool;

/// Its files are listed in memory until it is stored.
const MOST_FILES: usize = 200_000;

/// A smaller file is quicker to copy than to open again and again.
const SMALL: u64 = 256 << 10;

/// The spool takes small files up to this share of its size, and recently changed ones up to that.
const SHARE_OF_SMALL: u64 = 8;
const SHARE_OF_RECENT: u64 = 4;

pub(super) struct Pack {
    /// Stands for its id in pieces, until it is stored.
    pub(super) placeholder: Id,
    segments: Segments,
    files: Vec<StoredFile>,
    /// Its files, if they are to be listed, and the bytes of their names.
    members: Vec<Member>,
    name_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    /// Through the spool if it is small or may well change, and there is room.
    Any,
    /// It has changed once already.
    Spool,
}

/// What has come of a pack.
#[derive(Default)]
pub(super) struct Stored {
    pub(super) id: Option<Id>,
    /// The names of the files that it does not hold after all.
    pub(super) lacking: Vec<Vec<u8>>,
}

impl Pack {
    pub(super) fn new(root: &Path, spool: Spool) -> Pack {
        Pack {
            placeholder: Id::random(),
            segments: Segments::new(root, spool),
            files: Vec::new(),
            members: Vec::new(),
            name_bytes: 0,
        }
    }

    /// Whether a file of this `length` has to go into the next.
    pub(super) fn is_full(&self, length: u64, route: Route, packing: Packing) -> bool {
        let has_a_full_list = |most: MemberLimits| {
            self.members.len() >= most.files || self.name_bytes >= most.name_bytes
        };
        let has_a_full_spool =
            route == Route::Spool && self.segments.spooled + length > packing.spool_size;

        self.segments.length + length > packing.pack_size
            || self.files.len() >= MOST_FILES
            || has_a_full_spool
            || packing.members.is_some_and(has_a_full_list)
    }

    fn has_room_to_spool(&self, file: &OpenFile, length: u64, packing: Packing) -> bool {
        let fits = |share: u64| self.segments.spooled + length <= packing.spool_size / share;
        packing.pack_size <= packing.spool_size
            || length < SMALL && fits(SHARE_OF_SMALL)
            || file.has_changed_recently() && fits(SHARE_OF_RECENT)
    }

    /// Takes what is missing of a file, whose `cuts` were `sorted` a moment ago.
    pub(super) fn add(
        &mut self,
        writer: &Writer,
        file: &OpenFile,
        name: &[u8],
        cuts: &[Cut],
        sorted: &Sorted,
        route: Route,
    ) -> Result<Contents> {
        let length = total(&sorted.to_store);
        let is_spooled =
            route == Route::Spool || self.has_room_to_spool(file, length, writer.packing);
        if is_spooled {
            self.copy(writer, file, cuts, sorted)?;
        }
        file.read_again(writer.key, &sorted.known)?;
        file.confirm()?;

        let contents = file.contents(sorted.stored_in(self.placeholder, self.segments.length));
        if is_spooled {
            self.segments.add_spooled(length);
        } else {
            self.segments.add_in_place(name, &sorted.missing);
        }

        if writer.packing.members.is_some() {
            self.members.push(file.member(name, 0, length));
            self.name_bytes += name.len();
        }
        self.files.push(StoredFile {
            path: name.to_vec(),
            contents: contents.clone(),
        });
        Ok(contents)
    }

    fn copy(&self, writer: &Writer, file: &OpenFile, cuts: &[Cut], sorted: &Sorted) -> Result<()> {
        let hashing = sorted.hashing(writer.key);
        let missing = Gathered {
            source: &file.gather(cuts),
            cuts: &sorted.to_store,
        };
        media::copy(&missing, 0..total(&sorted.to_store), |offset, bytes| {
            hashing.see(offset, bytes);
            self.segments.write_ahead(offset, bytes)
        })?;

        if !sorted.was_seen_by(&hashing) {
            return Err(changed(file.path));
        }
        Ok(())
    }

    /// A file that has changed since it was scanned leaves dead bytes, and is lacking. If it changes between
    /// the two reads of the volume, or if the volume has to be just its files, all are.
    pub(super) fn store(mut self, writer: &mut Writer) -> Result<Stored> {
        let Some(first) = self.files.first() else {
            return Ok(Stored::default());
        };

        let check = self.segments.check(writer.key);
        let is_verbatim = writer.packing.is_verbatim();
        let input = Input {
            members: &self.members,
            in_order: &|offset, bytes| check.see(offset, bytes),
            confirm: &|| {
                if is_verbatim && !check.changed().is_empty() {
                    Err(torn())
                } else {
                    Ok(())
                }
            },
            ..Input::new(&self.segments, self.segments.length)
        };

        let id = match writer.store_data(Label::Pack(&first.path), input) {
            Err(error) if !error.is_the_sources() => return Err(error),
            // Trouble here is no one file's, so it must not pass for a reason to skip one.
            Err(error) if self.segments.is_all_spooled() => {
                return Err(error.blaming(MachineFault::Spoiled));
            }
            Err(_) => {
                let lacking = self.files.into_iter().map(|file| file.path).collect();
                return Ok(Stored { id: None, lacking });
            }
            Ok(id) => id,
        };

        let mut lacking = check.changed();
        lacking.sort();
        self.files
            .retain(|file| lacking.binary_search(&file.path).is_err());
        for piece in self
            .files
            .iter_mut()
            .flat_map(|file| &mut file.contents.pieces)
        {
            if piece.volume == self.placeholder {
                piece.volume = id;
            }
        }

        drop(self.segments);
        writer.note_files(id, &self.files)?;
        Ok(Stored {
            id: Some(id),
            lacking,
        })
    }
}
