//! Stores a large file straight from where it lies.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::{Content, Result};
use proto::{Id, Member};

use super::sink::Input;
use super::writer::Writer;
use crate::index::Stamp;
use crate::media::{SourceFile, Window, await_writers};
use crate::source_errors::{changed, unreadable};

/// A user's file, as it was when it was opened.
pub(super) struct OpenFile<'a> {
    file: File,
    path: &'a Path,
    pub(super) metadata: Metadata,
}

/// What a file is to its version.
#[derive(Clone, Copy)]
pub(super) enum Part<'a> {
    /// All of it, so that its one new volume can carry the version.
    Whole,
    /// It has this name within a folder.
    Named(&'a [u8]),
}

/// One volume of a file.
pub(super) struct Piece {
    pub(super) volume: Id,
    pub(super) length: u64,
}

/// Stores the file at `path` as the writer's version.
pub fn store_file(writer: &mut Writer, path: &Path) -> Result<()> {
    let file = File::open(path).map_err(|error| unreadable(path, &error))?;
    let file = OpenFile::new(file, path)?;
    writer.version.bytes = file.metadata.len();
    writer.version.content = Content::File((&file.metadata).into());

    let old = match &writer.earlier.version {
        Some(earlier) if !earlier.is_folder() && file.metadata.len() > 0 => earlier.volumes.clone(),
        _ => Vec::new(),
    };
    let pieces = store_pieces(writer, &file, &old, Part::Whole)?;
    writer.seal(pieces.into_iter().map(|piece| piece.volume).collect())
}

/// A piece that equals the `old` volume in its place is not sent again.
pub(super) fn store_pieces(
    writer: &mut Writer,
    file: &OpenFile,
    old: &[Id],
    part: Part,
) -> Result<Vec<Piece>> {
    let file_length = file.metadata.len();
    let size = writer.packing.volume_size;
    let mut pieces = Vec::new();
    file.await_writers();

    for (index, start) in (0..file_length.max(1)).step_by(size as usize).enumerate() {
        let length = size.min(file_length - start);
        let data = file.part(start, length);

        if let Some(&volume) = old.get(index)
            && writer.earlier.reusable.get(&volume) == Some(&length)
            && writer.sink.has_bytes(volume, &data)?
        {
            pieces.push(Piece { volume, length });
            continue;
        }

        let volume = Id::random();
        let input = Input {
            data: &data,
            bytes: length,
            members: &[],
            confirm: &|| file.confirm(),
        };
        match part {
            Part::Whole if length == file_length => writer.store_last(volume, input)?,
            Part::Whole => writer.store_data(volume, input)?,
            Part::Named(name) => {
                let members = &[file.member(name, start, length)];
                writer.store_data(volume, Input { members, ..input })?;
            }
        }
        pieces.push(Piece { volume, length });
    }

    file.confirm()?;
    Ok(pieces)
}

impl<'a> OpenFile<'a> {
    pub(super) fn new(file: File, path: &'a Path) -> Result<OpenFile<'a>> {
        let metadata = file.metadata().map_err(|error| unreadable(path, &error))?;
        Ok(OpenFile {
            file,
            path,
            metadata,
        })
    }

    pub(super) fn part(&self, start: u64, length: u64) -> SourceFile<'_> {
        SourceFile(Window {
            file: &self.file,
            path: self.path,
            start,
            length,
        })
    }

    pub(super) fn member(&self, name: &[u8], offset: u64, length: u64) -> Member {
        Member {
            path: name.to_vec(),
            offset,
            length,
            file_length: self.metadata.len(),
            mode: self.metadata.mode(),
        }
    }

    pub(super) fn await_writers(&self) {
        await_writers(&self.file);
    }

    /// Fails if its times or its length show a change since it was opened.
    pub(super) fn confirm(&self) -> Result<()> {
        let now = self
            .file
            .metadata()
            .map_err(|error| unreadable(self.path, &error))?;
        if Stamp::from(&now) != Stamp::from(&self.metadata) {
            return Err(changed(self.path));
        }
        Ok(())
    }
}
