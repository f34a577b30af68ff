//! A volume that small files are packed into, in the spool.

use common::{Error, MachineFault, Result};
use por::Medium;
use proto::{Id, Member};

use super::cutting::{Cut, Hashing, total};
use super::earlier::StoredFile;
use super::open_file::OpenFile;
use super::sink::{Input, Label};
use super::writer::{MemberLimits, Packing, Writer};
use crate::index::{Contents, Piece};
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

/// Whether they are the same bytes in the same places of a file, wherever they are stored.
fn are_alike(these: &[Piece], those: &[Piece]) -> bool {
    let is_alike = |(a, b): (&Piece, &Piece)| a.in_file() == b.in_file() && a.hash == b.hash;
    these.len() == those.len() && these.iter().zip(those).all(is_alike)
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

    /// Reads in the `cuts` of a file, which were the pieces of its `first_read` a moment ago.
    pub(super) fn add(
        &mut self,
        writer: &Writer,
        file: &OpenFile,
        name: &[u8],
        cuts: &[Cut],
        first_read: &[Piece],
    ) -> Result<Contents> {
        let length = total(cuts);
        let hashing = Hashing::new(writer.key, cuts);
        media::copy(&file.gather(cuts), 0..length, |offset, bytes| {
            hashing.see(offset, bytes);
            Ok(self.spool.write_at(self.length + offset, bytes)?)
        })?;

        // Times can miss a write, through a memory map for one. Two equal reads cannot.
        file.confirm()?;
        let pieces = hashing.pieces(self.placeholder, self.length);
        if !are_alike(&pieces, first_read) {
            return Err(changed(file.path));
        }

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
            piece.volume = id;
        }
        writer.note_files(id, &self.files)?;
        Ok(Some(id))
    }
}
