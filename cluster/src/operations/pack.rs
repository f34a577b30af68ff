//! Packs the files of a folder into volumes.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use archive::index::{Extent, Fingerprint, Index, Item, Stamp, as_path};
use archive::media;
use archive::media::{SourceFile, Window};
use archive::source_errors::{changed, unreadable};
use archive::spool::Spool;
use common::{Error, MachineFault, Result, SourceFault};
use globset::GlobSet;
use por::Medium;
use rustix::fs::{Mode, OFlags};
use snapshot::Time;
use wire::{Id, Member};

use super::writer::{Input, Writer};
use crate::keeping::Reader as _;

/// Tries at a small file that keeps changing.
const TRIES: u32 = 3;
/// Seconds within which a further change might leave a file's times as they are.
const TIME_GRAIN: i64 = 2;

/// The most files in an adopted volume, and the most bytes of their names, which one request lists.
const MEMBERS: (usize, usize) = (4000, 800_000);

/// The volume that small files are being packed into.
struct Pack {
    id: Id,
    spool: Spool,
    length: u64,
    /// Its files and the bytes of their names, if it is adopted.
    members: (Vec<Member>, usize),
}

pub(super) struct Packer<'w, 'a> {
    pub(super) writer: &'w mut Writer<'a>,
    /// The files of the version before, by path.
    old: HashMap<Vec<u8>, Item>,
    /// Those that it had to skip, as they were last stored.
    skipped_before: HashMap<Vec<u8>, Fingerprint>,
    /// Where each volume stands in the version's list.
    slots: HashMap<Id, u32>,
    pack: Option<Pack>,
    pack_size: u64,
    pub(super) bytes: u64,
}

/// The index of the version before. It is empty if there is none, or if it cannot be had.
fn previous_index(writer: &Writer) -> Result<Index> {
    let Some(previous) = writer.previous.as_ref().filter(|previous| previous.is_folder()) else {
        return Ok(Index::default());
    };
    match writer.job.owner.transfers.index(writer.job.job(), previous) {
        Err(error) if error.is_unobtainable() => {
            writer.job.observer.warn(&format!("{error}; so every file is stored anew"));
            Ok(Index::default())
        }
        outcome => outcome,
    }
}

/// A mirror loses what its source does, so an adopted volume serves again only if all its files stay.
fn retire_touched(
    writer: &mut Writer,
    root: &Path,
    old: &HashMap<Vec<u8>, Item>,
    excluded: &GlobSet,
) {
    let own_files = &writer.own_files;
    let mut kept: HashMap<u32, u64> = HashMap::new();
    for (name, item) in old {
        let (Item::File { extents, hash, stamp }, path) = (item, root.join(as_path(name))) else {
            continue;
        };
        let length = extents.iter().map(|extent| extent.length).sum();
        // The pieces of a large file are compared one by one as it is stored.
        let has_its_hash = |hash: [u8; 32]| {
            File::open(&path).is_ok_and(|file| {
                hash_of(
                    &SourceFile(Window { file: &file, path: &path, start: 0, length }),
                    length,
                    |_, _| Ok(()),
                )
                .ok()
                    == Some(hash)
            })
        };
        let same = |now: Metadata| {
            now.is_file()
                && own_files.recognise(&now).is_none()
                && now.len() == length
                && (*stamp == Some((&now).into()) || hash.is_none_or(has_its_hash))
        };
        if !as_path(name).ancestors().any(|path| excluded.is_match(path))
            && path.symlink_metadata().is_ok_and(same)
        {
            extents
                .iter()
                .for_each(|extent| *kept.entry(extent.volume).or_default() += extent.length);
        }
    }
    for (slot, id) in (0..).zip(writer.previous.iter().flat_map(|previous| &previous.volumes)) {
        if writer
            .reusable
            .get(id)
            .is_some_and(|volume| kept.get(&slot) != Some(&volume.geometry.bytes))
        {
            writer.reusable.remove(id);
        }
    }
}

pub(super) fn special(path: &Path) -> Error {
    Error::new(
        SourceFault::Special { path: path.into() },
        format!("{} is a device, a pipe or a socket", path.display()),
    )
}

impl<'w, 'a> Packer<'w, 'a> {
    /// For the folder at `root`, less what is `excluded`.
    pub(super) fn new(
        writer: &'w mut Writer<'a>,
        root: &Path,
        excluded: &GlobSet,
    ) -> Result<Packer<'w, 'a>> {
        let Index { entries, skipped } = previous_index(writer)?;
        let old = entries.into_iter().map(|entry| (entry.path, entry.item)).collect();
        let skipped_before =
            skipped.into_iter().filter_map(|skip| Some((skip.path, skip.last_stored?))).collect();
        if writer.layout.adoption.is_some() {
            retire_touched(writer, root, &old, excluded);
        }

        let pack_size = writer.layout.pack_size(&writer.job.owner.config);
        let slots = HashMap::new();
        Ok(Packer { writer, old, skipped_before, slots, pack: None, pack_size, bytes: 0 })
    }

    /// The file with this `name` as it was last stored, if that can show rot.
    pub(super) fn last_stored(&self, name: &[u8]) -> Option<Fingerprint> {
        match self.old.get(name) {
            Some(&Item::File { hash: Some(hash), stamp: Some(stamp), .. }) => {
                Some(Fingerprint { stamp, hash })
            }
            _ => self.skipped_before.get(name).copied(),
        }
    }

    /// Stores the file at `path`, which has this `name` in the folder. A small one that changes is
    /// tried again.
    pub(super) fn add_file(
        &mut self,
        path: &Path,
        name: &[u8],
        listed: &Metadata,
    ) -> Result<(Metadata, Item)> {
        let old = self.old.get(name).cloned();
        let tries = if listed.len() < self.pack_size { TRIES } else { 1 };

        let mut outcome = self.file(path, name, listed, old.as_ref());
        for _ in 1..tries {
            if outcome.as_ref().is_err_and(|error| error.is_the_sources()) {
                outcome = self.file(path, name, listed, old.as_ref());
            }
        }

        let (metadata, item) = outcome?;
        self.old.remove(name);
        self.bytes += metadata.len();
        Ok((metadata, item))
    }

    fn slot(&mut self, volume: Id) -> u32 {
        let volumes = &mut self.writer.version.volumes;
        *self.slots.entry(volume).or_insert_with(|| {
            volumes.push(volume);
            volumes.len() as u32 - 1
        })
    }

    /// The volumes that the version before had these extents in, if all can serve again.
    fn old_volumes(&self, extents: &[Extent]) -> Option<Vec<Id>> {
        let volumes = &self.writer.previous.as_ref()?.volumes;
        let usable = |extent: &Extent| {
            volumes
                .get(extent.volume as usize)
                .copied()
                .filter(|id| self.writer.reusable.contains_key(id))
        };
        extents.iter().map(usable).collect()
    }

    fn carry_over(&mut self, extents: &[Extent], volumes: Vec<Id>) -> Vec<Extent> {
        extents
            .iter()
            .zip(volumes)
            .map(|(extent, volume)| Extent { volume: self.slot(volume), ..*extent })
            .collect()
    }

    fn file(
        &mut self,
        path: &Path,
        name: &[u8],
        listed: &Metadata,
        old: Option<&Item>,
    ) -> Result<(Metadata, Item)> {
        let known = self.last_stored(name);
        let old = match old {
            Some(Item::File { extents, hash, stamp }) => {
                self.old_volumes(extents).map(|volumes| (extents, volumes, *hash, *stamp))
            }
            _ => None,
        };
        if let Some((extents, volumes, hash, stamp)) =
            old.clone().filter(|old| old.3 == Some(listed.into()))
        {
            return Ok((
                listed.clone(),
                Item::File { extents: self.carry_over(extents, volumes), hash, stamp },
            ));
        }
        // It may have become a link or a pipe since it was listed.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(
            rustix::fs::open(path, flags, Mode::empty())
                .map_err(|error| unreadable(path, &error.into()))?,
        );
        let stat = || file.metadata().map_err(|error| unreadable(path, &error));
        let before = stat()?;
        if !before.is_file() {
            return Err(special(path));
        }
        let stamp = Some(Stamp::from(&before))
            .filter(|stamp| stamp.changed.seconds + TIME_GRAIN < Time::now().0 / 1000);
        let length = before.len();
        if length >= self.pack_size {
            let pieces = self.writer.store_file(
                &file,
                path,
                &before,
                &old.map(|old| old.1).unwrap_or_default(),
                Some(name),
            )?;
            let extents = pieces
                .into_iter()
                .map(|(id, length)| Extent { volume: self.slot(id), offset: 0, length })
                .collect();
            return Ok((before, Item::File { extents, hash: None, stamp }));
        }
        let source = SourceFile(Window { file: &file, path, start: 0, length });
        let unchanged = || {
            if Stamp::from(&stat()?) == Stamp::from(&before) { Ok(()) } else { Err(changed(path)) }
        };
        let hash = hash_of(&source, length, |_, _| Ok(()))?;
        if known.is_some_and(|known| known.stamp == Stamp::from(&before) && known.hash != hash) {
            return Err(Error::new(
                SourceFault::Rotted { path: path.into() },
                format!(
                    "{} has other bytes than before but the same times, so it may have rotted; \
                     compare it with an earlier version, and `touch` it if it is right",
                    path.display()
                ),
            ));
        }
        let extents = match old.filter(|old| old.2 == Some(hash)) {
            Some((extents, volumes, ..)) => {
                unchanged().map(|()| self.carry_over(extents, volumes))?
            }
            None if length == 0 => Vec::new(),
            None => {
                let adopting = self.writer.layout.adoption.is_some();
                let pack = self.room_for(length)?;
                media::await_writers(&file);
                let again = hash_of(&source, length, |at, piece| {
                    Ok(pack.spool.write_at(pack.length + at, piece)?)
                })?;
                // Times can miss a write, through a memory map for one. Two equal reads cannot.
                unchanged()
                    .and_then(|()| if again == hash { Ok(()) } else { Err(changed(path)) })?;
                let (id, offset) = (pack.id, pack.length);
                pack.length += length;
                if adopting {
                    pack.members.0.push(Member {
                        path: name.to_vec(),
                        offset: 0,
                        length,
                        file_length: length,
                        mode: before.mode(),
                    });
                    pack.members.1 += name.len();
                }
                self.writer.job.step("read", 0).advance((self.bytes + length) as usize)?;
                vec![Extent { volume: self.slot(id), offset, length }]
            }
        };
        Ok((before, Item::File { extents, hash: Some(hash), stamp }))
    }

    fn room_for(&mut self, length: u64) -> Result<&mut Pack> {
        let owner = self.writer.job.owner;
        let is_full = |pack: &Pack| {
            pack.length + length > self.pack_size
                || pack.members.0.len() >= MEMBERS.0
                || pack.members.1 >= MEMBERS.1
        };
        if self.pack.as_ref().is_some_and(is_full) {
            self.flush()?;
        }
        match &mut self.pack {
            Some(pack) => Ok(pack),
            empty => Ok(empty.insert(Pack {
                id: Id::random(),
                spool: owner.spools.create()?,
                length: 0,
                members: Default::default(),
            })),
        }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        let Some(Pack { id, spool, length, members }) =
            self.pack.take().filter(|pack| pack.length > 0)
        else {
            return Ok(());
        };
        // Trouble here is no one file's, so it must not pass for a reason to skip one.
        let fatal = |error: Error| {
            if error.is_the_sources() { error.blaming(MachineFault::Spoiled) } else { error }
        };
        self.writer
            .store(
                id,
                Input { members: &members.0, ..Input::new(&spool.window(length), length) },
                false,
            )
            .map_err(fatal)
    }
}

fn hash_of(
    source: &dyn Medium,
    length: u64,
    also: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<[u8; 32]> {
    Ok(media::hash_and_copy(blake3::Hasher::new(), source, 0..length, also)?.finalize().into())
}
