//! Finds a place for the bytes of each file in a folder: where they are already, in a pack, or in
//! volumes of their own.

use std::collections::{HashMap, HashSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::{Error, Result};
use proto::Id;
use snapshot::Stage;

use super::cutting::{NOWHERE, batches, scan, total};
use super::earlier::StoredFile;
use super::large_file::store_large;
use super::old_files::OldFiles;
use super::open_file::OpenFile;
use super::pack::{Pack, Route, Stored};
use super::sink::Label;
use super::writer::Writer;
use crate::index::{Contents, Fingerprint, Inode, Piece, PieceHash, Stamp};
use crate::media;
use crate::source_errors::rotted;

/// Tries at a small file that keeps changing.
const TRIES: u32 = 3;

pub(super) struct Packer<'w, 'a> {
    pub(super) writer: &'w mut Writer<'a>,
    root: &'w Path,
    old: OldFiles,
    /// The files so far that have several names.
    linked: HashMap<Inode, Linked>,
    pack: Option<Pack>,
    /// The ids of the packs that are stored, by their placeholders.
    stored_as: HashMap<Id, Id>,
    /// The files that were added, and that their pack does not hold after all.
    lacking: Vec<Lacking>,
    /// Of all the files so far.
    bytes: u64,
}

/// A file whose pack does not hold it.
pub(super) struct Lacking {
    pub(super) name: Vec<u8>,
    /// If it has other names too, under which it was not read.
    pub(super) inode: Option<Inode>,
}

struct Linked {
    /// The one of its names under which it was read.
    name: Vec<u8>,
    packed: Packed,
}

/// A file as it was stored.
#[derive(Clone)]
pub(super) struct Packed {
    pub(super) metadata: Metadata,
    pub(super) contents: Contents,
}

/// One hash for all of a file. Some pieces from an index of version 1 give none.
fn hash_of(pieces: &[Piece]) -> Option<PieceHash> {
    let mut hasher = blake3::Hasher::new();
    for piece in pieces {
        let hash = match piece.hash {
            PieceHash::Keyed(hash) => hash,
            PieceHash::Plain(_) => return Some(piece.hash),
            PieceHash::Absent => return None,
        };
        hasher.update(&piece.start.to_le_bytes());
        hasher.update(&hash);
    }
    Some(PieceHash::Keyed(hasher.finalize().into()))
}

/// Whether a file that was just read as these `pieces` has a `known` hash.
fn has_hash(file: &OpenFile, pieces: &[Piece], known: PieceHash) -> Result<bool> {
    let PieceHash::Plain(plain) = known else {
        return Ok(hash_of(pieces) == Some(known));
    };

    let hasher = media::hash(blake3::Hasher::new(), &file.whole(), 0..file.metadata.len())?;
    Ok(hasher.finalize() == plain)
}

impl<'w, 'a> Packer<'w, 'a> {
    pub(super) fn new(writer: &'w mut Writer<'a>, root: &'w Path) -> Packer<'w, 'a> {
        Packer {
            old: OldFiles::take_from(&mut writer.earlier),
            writer,
            root,
            linked: HashMap::new(),
            pack: None,
            stored_as: HashMap::new(),
            lacking: Vec::new(),
            bytes: 0,
        }
    }

    /// The file with this `name` as it was last stored, if that can show rot. Holes can move under the
    /// same stamp, and a large file's pieces depend on the size of its volumes.
    pub(super) fn last_stored(&mut self, name: &[u8]) -> Result<Option<Fingerprint>> {
        let old = self.old.get(name)?;

        let of_old = |old: &Contents| {
            let is_cut_plainly = old.length < self.writer.packing.spool_size && !old.is_sparse;
            let hash = hash_of(&old.pieces).filter(|_| is_cut_plainly)?;
            Some(Fingerprint {
                stamp: old.stamp?,
                hash,
            })
        };
        Ok(old.as_ref().and_then(of_old).or(self.old.skipped(name)))
    }

    /// Stores the file at `path`, which has this `name` in the folder. A small one that changes is
    /// tried again.
    pub(super) fn add_file(
        &mut self,
        path: &Path,
        name: &[u8],
        listed: &Metadata,
        route: Route,
    ) -> Result<Packed> {
        let tries = if listed.len() < self.writer.packing.spool_size {
            TRIES
        } else {
            1
        };

        let mut outcome = self.try_file(path, name, listed, route);
        for _ in 1..tries {
            if outcome.as_ref().is_err_and(Error::is_the_sources) {
                outcome = self.try_file(path, name, listed, route);
            }
        }

        let packed = outcome?;
        if packed.metadata.nlink() > 1 && !self.writer.packing.is_verbatim() {
            let linked = Linked {
                name: name.to_vec(),
                packed: packed.clone(),
            };
            self.linked
                .entry(Inode::from(&packed.metadata))
                .or_insert(linked);
        }

        self.bytes += packed.contents.length;
        Ok(packed)
    }

    fn try_file(
        &mut self,
        path: &Path,
        name: &[u8],
        listed: &Metadata,
        route: Route,
    ) -> Result<Packed> {
        // Its names stay one file, even if that has changed since the first of them was met.
        if let Some(Linked { packed: first, .. }) = self.linked.get(&Inode::from(listed))
            && listed.nlink() > 1
            && first.metadata.created().ok() == listed.created().ok()
        {
            return Ok(first.clone());
        }

        let old = self
            .old
            .get(name)?
            .filter(|old| self.writer.earlier.can_serve_again(old));
        if let Some(contents) = old
            .clone()
            .filter(|old| old.stamp == Some(Stamp::from(listed)))
        {
            return Ok(Packed {
                metadata: listed.clone(),
                contents,
            });
        }

        let file = OpenFile::listed_at(path, self.writer.packing)?;
        let contents = if self.needs_its_own_volumes(&file, old.as_ref(), route) {
            self.add_large(&file, name, old)?
        } else {
            self.add_small(&file, name, old, route)?
        };
        Ok(Packed {
            metadata: file.metadata,
            contents,
        })
    }

    /// One whose pieces had no hashes can only be compared with its volumes, and has to be cut as they were.
    fn needs_its_own_volumes(&self, file: &OpenFile, old: Option<&Contents>, route: Route) -> bool {
        let packing = self.writer.packing;
        let had_its_own = old.is_some_and(|old| hash_of(&old.pieces).is_none());
        let most = if route == Route::Spool || had_its_own {
            packing.spool_size
        } else {
            packing.pack_size
        };
        file.data_bytes() >= most
    }

    fn add_large(
        &mut self,
        file: &OpenFile,
        name: &[u8],
        old: Option<Contents>,
    ) -> Result<Contents> {
        let old_pieces = old.iter().flat_map(|old| &old.pieces);
        let mut old_volumes = Vec::from_iter(old_pieces.map(|piece| piece.volume));
        old_volumes.dedup();

        let contents = file.contents(store_large(self.writer, file, name, &old_volumes)?);
        if let Some(last) = contents.pieces.last() {
            let stored = StoredFile {
                path: name.to_vec(),
                contents: contents.clone(),
            };
            self.writer.note_files(last.volume, &[stored])?;
        }
        Ok(contents)
    }

    fn add_small(
        &mut self,
        file: &OpenFile,
        name: &[u8],
        old: Option<Contents>,
        route: Route,
    ) -> Result<Contents> {
        let Some(cuts) = batches(&file.runs, u64::MAX).pop() else {
            file.confirm()?;
            return Ok(file.contents(Vec::new()));
        };

        let shutdown = self.writer.job.shutdown;
        let first_read = scan(self.writer.key, &file.gather(&cuts), &cuts, &|_| {
            shutdown.check()
        })?;
        if self.has_rotted(file, name, &first_read)? {
            return Err(rotted(file.path));
        }

        if let Some(old) = old.filter(|old| old.length == file.metadata.len())
            && let Some(known) = hash_of(&old.pieces)
            && has_hash(file, &first_read, known)?
        {
            file.confirm()?;
            return Ok(file.contents(old.pieces));
        }

        let sorted = self.writer.earlier.known.sort(first_read);
        if sorted.to_store.is_empty() {
            file.confirm()?;
            return Ok(file.contents(sorted.stored_in(NOWHERE, 0)));
        }

        let mut pack = self.pack_for(name, total(&sorted.to_store), route)?;
        let added = pack.add(self.writer, file, name, &cuts, &sorted, route);
        self.pack = Some(pack);

        self.writer
            .job
            .begin(Stage::Read, 0)
            .advance((self.bytes + total(&cuts)) as usize)?;
        added
    }

    /// Whether a file that was just read as these `pieces` has other bytes than before, under the same stamp.
    fn has_rotted(&mut self, file: &OpenFile, name: &[u8], pieces: &[Piece]) -> Result<bool> {
        let Some(known) = self.last_stored(name)? else {
            return Ok(false);
        };
        if known.stamp != file.stamp() || file.is_sparse || has_hash(file, pieces, known.hash)? {
            return Ok(false);
        }

        // Under other settings it may have been cut elsewhere.
        match self.old.get(name)? {
            Some(old) => Ok(!file.has(self.writer.key, &old.pieces)?),
            None => Ok(true),
        }
    }

    /// A pack begins where that of an interrupted run did, so that the two can have the same bytes.
    fn pack_for(&mut self, name: &[u8], length: u64, route: Route) -> Result<Pack> {
        let is_full = self
            .pack
            .as_ref()
            .is_some_and(|pack| pack.is_full(length, route, self.writer.packing));
        if is_full || self.writer.sink.was_begun(Label::Pack(name)) {
            self.flush()?;
        }

        match self.pack.take() {
            Some(pack) => Ok(pack),
            None => Ok(Pack::new(self.root, self.writer.spools.create()?)),
        }
    }

    /// Stores the pack that is being filled.
    pub(super) fn flush(&mut self) -> Result<()> {
        let Some(pack) = self.pack.take() else {
            return Ok(());
        };

        let placeholder = pack.placeholder;
        let Stored { id, lacking } = pack.store(self.writer)?;
        self.stored_as.extend(id.map(|id| (placeholder, id)));

        let names = HashSet::<&Vec<u8>>::from_iter(&lacking);
        let links = self
            .linked
            .extract_if(|_, linked| names.contains(&linked.name));
        let mut inodes =
            HashMap::<Vec<u8>, Inode>::from_iter(links.map(|(inode, linked)| (linked.name, inode)));

        self.lacking.extend(lacking.into_iter().map(|name| Lacking {
            inode: inodes.remove(&name),
            name,
        }));
        Ok(())
    }

    /// The files that have to be added again.
    pub(super) fn take_lacking(&mut self) -> Vec<Lacking> {
        std::mem::take(&mut self.lacking)
    }

    /// Gives the pieces of a file their volumes' real ids, once all packs are stored.
    pub(super) fn settle(&self, contents: &mut Contents) {
        for piece in &mut contents.pieces {
            piece.volume = self
                .stored_as
                .get(&piece.volume)
                .copied()
                .unwrap_or(piece.volume);
        }
    }
}
