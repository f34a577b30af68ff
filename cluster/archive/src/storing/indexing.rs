//! Ends a version with a volume that holds its index, or the pages of it that are new.

use std::collections::HashSet;

use common::{Content, Result};
use proto::Id;

use super::sink::{Carries, Input, Label};
use super::writer::Writer;
use crate::index::paged::{Paginated, Paginator};
use crate::index::{Entry, Piece, Skip, footprint};

pub(super) struct NewIndex {
    paginator: Paginator,
    files: u64,
    empty_files: u64,
    /// Those that have some of its bytes, in the order in which they were met.
    volumes: Vec<Id>,
    seen: HashSet<Id>,
}

impl NewIndex {
    pub(super) fn begin(writer: &Writer) -> Result<NewIndex> {
        Ok(NewIndex {
            paginator: Paginator::new(writer.key, writer.spools)?,
            files: 0,
            empty_files: 0,
            volumes: Vec::new(),
            seen: HashSet::new(),
        })
    }

    pub(super) fn push(&mut self, writer: &mut Writer, entry: Entry) -> Result<()> {
        self.files += u64::from(entry.contents().is_some());
        self.empty_files += u64::from(
            entry
                .contents()
                .is_some_and(|contents| contents.length == 0),
        );

        let volumes = entry.pieces().iter().map(|piece| piece.volume);
        self.volumes
            .extend(volumes.filter(|&volume| self.seen.insert(volume)));
        footprint::add_entries(writer.footprint, std::slice::from_ref(&entry));

        self.paginator
            .push(entry, &|page| writer.earlier.known.find(page))
    }

    pub(super) fn store(
        mut self,
        writer: &mut Writer,
        skipped: &[Skip],
        left_out: &[Vec<u8>],
    ) -> Result<()> {
        let find = |page: Piece| writer.earlier.known.find(page);
        let Paginated {
            data,
            length,
            list,
            reused,
        } = self.paginator.finish(skipped, left_out, &find)?;
        for page in &reused {
            footprint::add_piece(writer.footprint, page);
            self.volumes
                .extend(self.seen.insert(page.volume).then_some(page.volume));
        }

        // The upload needs the memory more.
        writer.earlier.known = Default::default();

        writer.version.content = Content::Folder { files: self.files };
        writer.version.pages = list;
        writer.version.empty_files = writer.version.adopted.then_some(self.empty_files);
        let complete = writer.completing(self.volumes);
        let window = data.window(length);
        let id = writer.sink.store(
            Label::Index,
            Input::new(&window, length),
            Carries::IndexAndVersion(&complete),
        )?;
        *writer.version = complete(id);

        let last = writer.footprint.of(id);
        last.add(0..length);
        last.is_unhashed = list.is_none();
        writer.footprint.tidy();
        Ok(())
    }
}
