//! A volume that small files are packed into, in the spool.

use common::{Error, MachineFault, Result};
use por::Medium;
use proto::{Id, Member};

use super::cutting::{Cut, Gathered, total};
use super::earlier::StoredFile;
use super::known::Sorted;
use super::open_file::OpenFile;
use super::sink::{Input, Label};
use super::writer::{MemberLimits, Packing, Writer};
use crate::index::Contents;
use crate::media;
use crate::source_errors::changed;
use crate::spool::Spool;

pub(super) struct Pack {
    /// Stands for its id in pieces, until it is stored.
    pub(super) placeholder: Id,
    spool: Spool,
    length: u64,
    files: Vec<StoredFile>,
    /// Its files, if they are to be listed, and the bytes of their names.
    members: Vec<Member>,
    name_bytes: usize,
}

impl Pack {
    pub(super) fn new(spool: Spool) -> Pack {
        Pack {
            placeholder: Id::random(),
            spool,
            length: 0,
            files: Vec::new(),
            members: Vec::new(),
            name_bytes: 0,
        }
    }

    /// Whether a file of this `length` has to go into the next.
    pub(super) fn is_full(&self, length: u64, packing: Packing) -> bool {
        let has_a_full_list = |most: MemberLimits| {
            self.members.len() >= most.files || self.name_bytes >= most.name_bytes
        };
        self.length + length > packing.pack_size || packing.members.is_some_and(has_a_full_list)
    }

    /// Reads in what is missing of a file, whose `cuts` were `sorted` a moment ago.
    pub(super) fn add(
        &mut self,
        writer: &Writer,
        file: &OpenFile,
        name: &[u8],
        cuts: &[Cut],
        sorted: &Sorted,
    ) -> Result<Contents> {
        let length = total(&sorted.to_store);
        let hashing = sorted.hashing(writer.key);
        let missing = Gathered {
            source: &file.gather(cuts),
            cuts: &sorted.to_store,
        };
        media::copy(&missing, 0..length, |offset, bytes| {
            hashing.see(offset, bytes);
            Ok(self.spool.write_at(self.length + offset, bytes)?)
        })?;

        file.read_again(writer.key, &sorted.known)?;
        file.confirm()?;
        if !sorted.was_seen_by(&hashing) {
            return Err(changed(file.path));
        }

        let pieces = sorted.stored_in(self.placeholder, self.length);
        self.length += length;
        if writer.packing.members.is_some() {
            self.members.push(file.member(name, 0, length));
            self.name_bytes += name.len();
        }

        let contents = file.contents(pieces);
        self.files.push(StoredFile {
            path: name.to_vec(),
            contents: contents.clone(),
        });
        Ok(contents)
    }

    /// Gives its id, unless it is empty.
    pub(super) fn store(mut self, writer: &mut Writer) -> Result<Option<Id>> {
        let Some(first) = self.files.first() else {
            return Ok(None);
        };
        let data = self.spool.window(self.length);
        let input = Input {
            members: &self.members,
            ..Input::new(&data, self.length)
        };

        // Trouble here is no one file's, so it must not pass for a reason to skip one.
        let blame_the_spool = |error: Error| match error.is_the_sources() {
            true => error.blaming(MachineFault::Spoiled),
            false => error,
        };
        let id = writer
            .store_data(Label::Pack(&first.path), input)
            .map_err(blame_the_spool)?;

        for piece in self
            .files
            .iter_mut()
            .flat_map(|file| &mut file.contents.pieces)
        {
            if piece.volume == self.placeholder {
                piece.volume = id;
            }
        }
        writer.note_files(id, &self.files)?;
        Ok(Some(id))
    }
}
