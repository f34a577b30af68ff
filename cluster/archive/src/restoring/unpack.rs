//! Puts a tree together from its entries and its volumes. A lost volume costs only its own files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, OpenOptions};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, io};

use common::{Doing, Error, Result};

use super::attributes::{set_attributes, set_link_attributes};
use super::selection::Selected;
use super::source::VolumeSource;
use super::stage::Stage;
use crate::index::{Entry, Extent, Item, as_path, with_offsets};
use crate::media;
use crate::media::{Restoring, Window};
use crate::spool::{Spool, Spools};

/// The files that could not be had.
pub struct Losses {
    pub paths: Vec<PathBuf>,
    /// The first damage that was met, or else the last node that did not serve.
    pub cause: Error,
}

/// A run of one file's bytes.
struct Piece {
    /// Counts through the entries.
    file: usize,
    /// Where it begins in the file.
    start: u64,
    extent: Extent,
}

struct Unpacking<'a> {
    entries: &'a [Selected<'a>],
    /// Where the tree's root is for now, and where it is to go.
    staged: PathBuf,
    out: &'a Path,
    source: &'a mut dyn VolumeSource,
    /// For each entry, how many of its pieces have been begun.
    begun: Vec<usize>,
    lost: BTreeSet<usize>,
    cause: Option<Error>,
}

pub(super) fn unpack(
    entries: &[Selected],
    out: &Path,
    stage: Stage,
    source: &mut dyn VolumeSource,
    spools: &Spools,
) -> Result<Option<Losses>> {
    let mut unpacking = Unpacking {
        entries,
        staged: stage.root(),
        out,
        source,
        begun: vec![0; entries.len()],
        lost: BTreeSet::new(),
        cause: None,
    };

    unpacking.create_all_without_bytes()?;
    for (volume, pieces) in pieces_by_volume(entries) {
        unpacking.take_volume(volume, &pieces, spools)?;
    }
    let losses = unpacking.drop_lost_files()?;

    stage.publish()?;
    unpacking.finish_folders()?;
    Ok(losses)
}

fn pieces_by_volume(entries: &[Selected]) -> BTreeMap<u32, Vec<Piece>> {
    let mut pieces: BTreeMap<u32, Vec<Piece>> = BTreeMap::new();
    for (file, selected) in entries.iter().enumerate() {
        let Item::File { extents, .. } = &selected.entry.item else {
            continue;
        };
        for (start, extent) in with_offsets(extents) {
            pieces.entry(extent.volume).or_default().push(Piece {
                file,
                start,
                extent,
            });
        }
    }
    pieces
}

fn create_without_bytes(entry: &Entry, path: &Path) -> io::Result<()> {
    match &entry.item {
        Item::Folder => fs::create_dir(path),
        Item::Link(target) => {
            symlink(as_path(target), path)?;
            set_link_attributes(path, &entry.attributes);
            Ok(())
        }
        Item::File { extents, .. } if extents.is_empty() => {
            set_attributes(&File::create_new(path)?, &entry.attributes)
        }
        Item::File { .. } => Ok(()),
    }
}

/// Gives the reason if the nodes did not yield a volume, and fails for any other.
fn loss_in(fetched: Result<()>) -> Result<Option<Error>> {
    match fetched {
        Ok(()) => Ok(None),
        Err(error) if error.is_unobtainable() => Ok(Some(error)),
        Err(error) => Err(error),
    }
}

impl Unpacking<'_> {
    fn writing(&self, entry: usize) -> String {
        format!("write {}", self.entries[entry].below(self.out).display())
    }

    /// Folders, links and empty files.
    fn create_all_without_bytes(&self) -> Result<()> {
        for (number, selected) in self.entries.iter().enumerate() {
            create_without_bytes(selected.entry, &selected.below(&self.staged))
                .doing(|| self.writing(number))?;
        }
        Ok(())
    }

    /// A file's own volume goes straight into it; the others pass through the spool.
    fn take_volume(&mut self, volume: u32, pieces: &[Piece], spools: &Spools) -> Result<()> {
        if let [piece] = pieces
            && self.source.length(volume) == Ok(piece.extent.length)
        {
            return self.fetch_into_its_file(piece);
        }

        let spool = spools.create()?;
        let loss = loss_in(self.source.fetch(volume, &spool))?;
        for piece in pieces {
            match &loss {
                Some(cause) if !self.has_survived(piece, &spool)? => self.lose(piece, cause),
                _ => self.copy_from_spool(piece, &spool)?,
            }
        }
        Ok(())
    }

    fn fetch_into_its_file(&mut self, piece: &Piece) -> Result<()> {
        let Some(file) = self.begin(piece)? else {
            return Ok(());
        };
        let path = &self.entries[piece.file].below(self.out);
        let window = Window {
            file: &file,
            path,
            start: piece.start,
            length: piece.extent.length,
        };

        if let Some(cause) = loss_in(self.source.fetch(piece.extent.volume, &Restoring(window)))? {
            self.lose(piece, &cause);
            return Ok(());
        }
        self.finish(piece, &file)
    }

    fn copy_from_spool(&mut self, piece: &Piece, spool: &Spool) -> Result<()> {
        let Some(file) = self.begin(piece)? else {
            return Ok(());
        };

        media::copy(spool, piece.extent.range(), |place, bytes| {
            file.write_all_at(bytes, piece.start + place)
                .doing(|| self.writing(piece.file))
        })?;
        self.finish(piece, &file)
    }

    /// What came of a volume that is beyond mending may still hold whole files.
    fn has_survived(&self, piece: &Piece, spool: &Spool) -> Result<bool> {
        let Item::File {
            hash: Some(hash), ..
        } = &self.entries[piece.file].entry.item
        else {
            return Ok(false);
        };
        Ok(media::file_hash(spool, piece.extent.range())? == *hash)
    }

    /// Opens the file of a piece, unless that is lost already.
    fn begin(&mut self, piece: &Piece) -> Result<Option<File>> {
        if self.lost.contains(&piece.file) {
            return Ok(None);
        }

        let path = self.entries[piece.file].below(&self.staged);
        let is_first = self.begun[piece.file] == 0;
        let opened = OpenOptions::new()
            .read(true)
            .write(true)
            .create_new(is_first)
            .open(path);
        let file = opened.doing(|| self.writing(piece.file))?;

        self.begun[piece.file] += 1;
        Ok(Some(file))
    }

    /// A file gets its attributes after its last piece.
    fn finish(&self, piece: &Piece, file: &File) -> Result<()> {
        let entry = self.entries[piece.file].entry;
        match &entry.item {
            Item::File { extents, .. } if extents.len() == self.begun[piece.file] => {
                set_attributes(file, &entry.attributes).doing(|| self.writing(piece.file))
            }
            _ => Ok(()),
        }
    }

    fn lose(&mut self, piece: &Piece, cause: &Error) {
        self.lost.insert(piece.file);
        if !self.cause.as_ref().is_some_and(Error::is_damage) {
            self.cause = Some(cause.clone());
        }
    }

    /// It fails if the one file that was asked for is lost.
    fn drop_lost_files(&mut self) -> Result<Option<Losses>> {
        let Some(cause) = self.cause.take() else {
            return Ok(None);
        };
        if self.lost.contains(&0) {
            return Err(cause);
        }

        let mut paths = Vec::new();
        for &file in &self.lost {
            let selected = self.entries[file];
            if self.begun[file] > 0 {
                fs::remove_file(selected.below(&self.staged)).doing(|| self.writing(file))?;
            }
            paths.push(selected.below(self.out));
        }
        Ok(Some(Losses { paths, cause }))
    }

    /// Folders come last and from the bottom up, since filling one changes its time.
    fn finish_folders(&self) -> Result<()> {
        for (number, selected) in self.entries.iter().enumerate().rev() {
            if selected.entry.item != Item::Folder {
                continue;
            }

            let writing = || self.writing(number);
            let folder = File::open(selected.below(self.out)).doing(writing)?;
            set_attributes(&folder, &selected.entry.attributes).doing(writing)?;
        }
        Ok(())
    }
}
