//! Restores the files of a tree, and fetches only the pieces that the destination lacks.

use std::collections::{HashMap, HashSet};
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;

use common::{Error, Result};
use proto::Id;
use rustix::fs::OFlags;

use super::naming::{Naming, Whole};
use super::site::Site;
use crate::index::{Contents, Inode, Piece};
use crate::media::Window;
use crate::restoring::draft::Draft;
use crate::restoring::existing::{Likeness, compare};
use crate::restoring::fetching::{Receiver, fetch_singly, fetch_through_spool, loss_in};
use crate::restoring::source::VolumeSource;
use crate::restoring::spot::Spot;
use crate::staging::IfExists;
use crate::xattrs::Holder;

#[derive(Default)]
pub(super) struct Files<'a> {
    /// The pieces that are lacking, by volume, and those volumes in the order in which they were met.
    lacking: HashMap<Id, Vec<Wanted>>,
    volumes: Vec<Id>,
    unfinished: HashMap<usize, Unfinished>,
    /// The files with several names that were right already. Each can stand for one entry only.
    kept: HashSet<Inode>,
    /// The draft that was written last.
    open: Option<(usize, Draft<'a>)>,
    naming: Naming,
}

#[derive(Clone, Copy)]
struct Wanted {
    number: usize,
    piece: Piece,
}

struct Unfinished {
    pieces_to_come: usize,
    if_exists: IfExists,
    /// Of the file that it replaces, if that has some of its pieces.
    existing: Option<Likeness>,
}

/// Puts the pieces of one volume into their drafts.
struct Filling<'f, 's, 'a> {
    files: &'f mut Files<'a>,
    site: &'s mut Site<'a>,
    wanted: &'f [Wanted],
}

fn contents_of<'a>(site: &Site<'a>, number: usize) -> Result<&'a Contents> {
    site.entry(number)
        .contents()
        .ok_or_else(|| Error::bug("an entry was taken for a file"))
}

/// `None` if what is there is no file, or cannot be read.
pub(super) fn likeness_of(
    site: &Site,
    source: &dyn VolumeSource,
    spot: &Spot,
    existing: &Metadata,
    contents: &Contents,
) -> Option<Likeness> {
    if !existing.is_file() || site.refuse_special(spot, existing).is_err() {
        return None;
    }
    let file = spot.open(OFlags::RDONLY).ok()?;
    compare(source, site.key, &file, &spot.path, contents).ok()
}

impl<'a> Files<'a> {
    /// Finds out what a file lacks. One that lacks nothing is finished here.
    pub(super) fn plan(
        &mut self,
        site: &mut Site<'a>,
        source: &dyn VolumeSource,
        number: usize,
    ) -> Result<()> {
        let contents = contents_of(site, number)?;
        let spot = site.spot(number)?;
        let mut unfinished = Unfinished {
            pieces_to_come: 0,
            if_exists: IfExists::Fail,
            existing: None,
        };

        if let Some(existing) = site.writing(number, spot.look())? {
            let likeness = likeness_of(site, source, &spot, &existing, contents);
            if likeness.as_ref().is_some_and(Likeness::is_complete)
                && self.keep(site, number, &existing)
            {
                let file = site.writing(number, spot.open(OFlags::RDONLY))?;
                return site.set_attributes(number, Holder::Open(&file));
            }

            site.may_replace(&spot, &existing)?;
            unfinished.if_exists = IfExists::Replace;
            unfinished.existing = likeness.filter(|likeness| likeness.has_piece.contains(&true));
        }

        let mut in_draft = Vec::new();
        if site.writing(number, spot.partial().look())?.is_some() {
            let key = site.key;
            let compare = |file: &File| compare(source, key, file, &spot.path, contents);
            in_draft = self.draft(site, number)?.take_stock(compare)?;
        }

        let in_existing = unfinished
            .existing
            .as_ref()
            .map_or(&[][..], |likeness| &likeness.has_piece);
        for (place, &piece) in contents.pieces.iter().enumerate() {
            if in_draft.get(place) != Some(&true) && in_existing.get(place) != Some(&true) {
                self.want(Wanted { number, piece });
                unfinished.pieces_to_come += 1;
            }
        }

        if unfinished.pieces_to_come == 0 {
            return self.finish(site, number, unfinished);
        }
        self.unfinished.insert(number, unfinished);
        Ok(())
    }

    /// Whether a file that is right can stay. Its attributes would also change under its other names.
    fn keep(&mut self, site: &Site, number: usize, existing: &Metadata) -> bool {
        existing.nlink() == 1
            || site.entry(number).inode.is_some() && self.kept.insert(existing.into())
    }

    fn want(&mut self, wanted: Wanted) {
        let volume = wanted.piece.volume;
        let list = self.lacking.entry(volume).or_default();
        if list.is_empty() {
            self.volumes.push(volume);
        }
        list.push(wanted);
    }

    fn draft(&mut self, site: &mut Site<'a>, number: usize) -> Result<&mut Draft<'a>> {
        if let Some((other, draft)) = self.open.take_if(|(open, _)| *open != number)
            && let Err(cause) = draft.await_flush()
        {
            self.fail(site, other, cause)?;
        }

        let draft = match self.open.take() {
            Some((_, draft)) => draft,
            None => Draft::open(site.spot(number)?, contents_of(site, number)?)?,
        };
        Ok(&mut self.open.insert((number, draft)).1)
    }

    fn finish(&mut self, site: &mut Site<'a>, number: usize, unfinished: Unfinished) -> Result<()> {
        let Unfinished {
            if_exists,
            existing,
            ..
        } = unfinished;
        let draft = self.draft(site, number)?;

        if let Some(existing) = existing {
            draft.complete_from_existing(&existing)?;
            draft.check(site.key)?;
        }
        let finished = draft.finish()?;
        self.naming.add(site, Whole { number, if_exists }, finished)
    }

    /// A draft stays only if a later restore may finish it.
    fn fail(&mut self, site: &mut Site<'a>, number: usize, cause: Error) -> Result<()> {
        self.unfinished.remove(&number);
        self.open.take_if(|(open, _)| *open == number);

        site.job.shutdown.check()?;
        if !cause.fault.may_pass()
            && let Ok(spot) = site.spot(number)
        {
            let _ = spot.partial().remove();
        }
        site.settle(number, Err(cause))?;
        Ok(())
    }

    pub(super) fn fetch(
        mut self,
        site: &mut Site<'a>,
        source: &mut dyn VolumeSource,
    ) -> Result<()> {
        for volume in std::mem::take(&mut self.volumes) {
            let mut wanted = self.lacking.remove(&volume).unwrap_or_default();
            wanted.retain(|wanted| self.unfinished.contains_key(&wanted.number));
            wanted.sort_by_key(|wanted| wanted.piece.offset);

            let mut filling = Filling {
                files: &mut self,
                site,
                wanted: &wanted,
            };
            if let Err(cause) = filling.fetch(source) {
                filling.lose_all(&cause)?;
            }
        }
        self.naming.flush(site)
    }
}

impl Filling<'_, '_, '_> {
    fn fetch(&mut self, source: &mut dyn VolumeSource) -> Result<()> {
        let key = self.site.key;
        let pieces = Vec::from_iter(self.wanted.iter().map(|wanted| wanted.piece));

        let done = fetch_singly(source, key, &pieces, self)?;
        let Some(&next) = self.wanted.get(done) else {
            return Ok(());
        };
        match self.place_of_volume(source, next)? {
            Some(start) => self.fetch_into_its_file(source, done, start),
            None => fetch_through_spool(source, key, &pieces, done, self),
        }
    }

    /// Where the volume begins in a file, if it is one stretch of that file and of no other.
    fn place_of_volume(&self, source: &dyn VolumeSource, next: Wanted) -> Result<Option<u64>> {
        let Wanted {
            number,
            piece:
                Piece {
                    volume,
                    start,
                    offset,
                    ..
                },
        } = next;
        let contents = contents_of(self.site, number)?;
        let Some(start) = start.checked_sub(offset) else {
            return Ok(None);
        };

        let own = || {
            contents
                .pieces
                .iter()
                .filter(|piece| piece.volume == volume)
        };
        let is_one_stretch = own().all(|piece| piece.start == start + piece.offset)
            && source.length(volume) == Ok(own().map(|piece| piece.length).sum());
        let is_alone = self.wanted.iter().all(|wanted| wanted.number == number);
        Ok((is_one_stretch && is_alone && !contents.is_sparse).then_some(start))
    }

    /// That takes no room beside the file's own.
    fn fetch_into_its_file(
        &mut self,
        source: &mut dyn VolumeSource,
        done: usize,
        start: u64,
    ) -> Result<()> {
        let Wanted { number, piece } = self.wanted[done];
        if !self.files.unfinished.contains_key(&number) {
            return Ok(());
        }

        let length = source.length(piece.volume)?;
        let draft = self.files.draft(self.site, number)?;
        let window = Window {
            start,
            length,
            ..draft.whole()
        };
        if let Some(cause) = loss_in(source.fetch(piece.volume, &draft.restoring(window)))? {
            return self.files.fail(self.site, number, cause);
        }

        for _ in done..self.wanted.len() {
            self.count_piece(number)?;
        }
        Ok(())
    }

    fn count_piece(&mut self, number: usize) -> Result<()> {
        let Some(mut unfinished) = self.files.unfinished.remove(&number) else {
            return Ok(());
        };
        unfinished.pieces_to_come -= 1;

        if unfinished.pieces_to_come == 0 {
            return self.files.finish(self.site, number, unfinished);
        }
        self.files.unfinished.insert(number, unfinished);
        Ok(())
    }

    fn write(&mut self, Wanted { number, piece }: Wanted, within: u64, bytes: &[u8]) -> Result<()> {
        self.files
            .draft(self.site, number)?
            .write(piece.start + within, bytes)?;
        if within + bytes.len() as u64 == piece.length {
            self.count_piece(number)?;
        }
        Ok(())
    }

    /// For trouble on this machine, such as no room for the spool. Other volumes may need none.
    fn lose_all(&mut self, cause: &Error) -> Result<()> {
        self.site.job.shutdown.check()?;
        (0..self.wanted.len()).try_for_each(|piece| self.lose(piece, cause))
    }
}

impl Receiver for Filling<'_, '_, '_> {
    fn receive(&mut self, piece: usize, within: u64, bytes: &[u8]) -> Result<()> {
        let wanted = self.wanted[piece];
        if !self.files.unfinished.contains_key(&wanted.number) {
            return Ok(());
        }

        match self.write(wanted, within, bytes) {
            Ok(()) => Ok(()),
            Err(cause) => self.files.fail(self.site, wanted.number, cause),
        }
    }

    fn lose(&mut self, piece: usize, cause: &Error) -> Result<()> {
        let number = self.wanted[piece].number;
        if !self.files.unfinished.contains_key(&number) {
            return Ok(());
        }
        self.files.fail(self.site, number, cause.clone())
    }
}
