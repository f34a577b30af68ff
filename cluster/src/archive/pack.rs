//! Walks a folder and packs its files into volumes.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use globset::GlobSet;
use por::{Medium, Memory};
use rustix::fs::{Mode, OFlags};
use snapshot::Time;
use wire::{Id, Member};

use super::index::{self, Entry, Extent, Item, Stamp, as_path};
use super::writer::{Input, Writer};
use crate::error::{Error, Kind, Result};
use crate::model::Content;
use crate::spool::{self, Original, Spool, Window, changed, unreadable};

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

struct Packer<'w, 'a> {
    writer: &'w mut Writer<'a>,
    /// The files of the version before, by path.
    old: HashMap<Vec<u8>, Item>,
    /// Where each volume stands in the version's list.
    slots: HashMap<Id, u32>,
    pack: Option<Pack>,
    pack_size: u64,
    bytes: u64,
}

/// Stores the folder at `root` as the writer's version. Gives what had to be skipped, and why.
pub(super) fn store_folder(
    writer: &mut Writer,
    root: &Path,
    metadata: &Metadata,
    excluded: &GlobSet,
) -> Result<Vec<String>> {
    let (old, pack_size) =
        (previous_files(writer)?, writer.layout.pack_size(&writer.job.owner.config));
    if writer.layout.adoption.is_some() {
        retire_touched(writer, root, &old, excluded);
    }
    let mut packer = Packer { writer, old, slots: HashMap::new(), pack: None, pack_size, bytes: 0 };
    let mut entries =
        vec![Entry { path: Vec::new(), attributes: metadata.into(), item: Item::Folder }];
    let (mut pending, mut skipped) = (children(root, &[])?, Vec::new());
    while let Some(path) = pending.pop() {
        packer.writer.job.owner.go_on()?;
        if excluded.is_match(as_path(&path)) {
            continue;
        }
        match packer.visit(root, &path, &mut pending) {
            Ok((metadata, item)) => {
                entries.push(Entry { path, attributes: (&metadata).into(), item })
            }
            Err(error) if error.kind == Kind::Source => {
                let shown = root.join(as_path(&path)).display().to_string();
                let why = if error.message.contains(&shown) {
                    error.message
                } else {
                    format!("{shown}: {error}")
                };
                packer.writer.job.observer.warn(&format!("skipped: {why}"));
                skipped.push(why);
            }
            Err(error) => return Err(error),
        }
    }
    packer.flush()?;
    let files =
        entries.iter().filter(|entry| matches!(entry.item, Item::File { .. })).count() as u64;
    (writer.version.bytes, writer.version.content) = (packer.bytes, Content::Folder { files });
    // What protects a file that could not be read must stay.
    writer.version.supersedes = writer.version.adopted && skipped.is_empty();
    let index = index::encode(&entries);
    drop(entries);
    let length = index.len() as u64;
    writer.store(Id::random(), Input::new(&Memory::new(index), length), true).map(|()| skipped)
}

fn previous_files(writer: &Writer) -> Result<HashMap<Vec<u8>, Item>> {
    let previous = writer
        .previous
        .as_ref()
        .filter(|previous| matches!(previous.content, Content::Folder { .. }));
    let head = previous
        .and_then(|previous| previous.volumes.last())
        .filter(|_| writer.version.adopted || !writer.reusable.is_empty());
    let Some(volume) = head
        .map(|&head| writer.job.owner.catalog.read(|tx| tx.volume(head)))
        .transpose()?
        .flatten()
    else {
        return Ok(HashMap::new());
    };
    match index::fetch(writer.job, &volume, None, &Spool::new(writer.job.owner)?) {
        Ok((entries, _)) => Ok(entries.into_iter().map(|entry| (entry.path, entry.item)).collect()),
        Err(error) if matches!(error.kind, Kind::Damage | Kind::Incomplete) => {
            writer.job.observer.warn(&format!("{error}; so every file is stored anew"));
            Ok(HashMap::new())
        }
        Err(error) => Err(error),
    }
}

/// A mirror loses what its source does, so an adopted volume serves again only if all its files stay.
fn retire_touched(
    writer: &mut Writer,
    root: &Path,
    old: &HashMap<Vec<u8>, Item>,
    excluded: &GlobSet,
) {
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
                    &Original(Window { file: &file, path: &path, start: 0, length }),
                    length,
                    |_, _| Ok(()),
                )
                .ok()
                    == Some(hash)
            })
        };
        let same = |now: Metadata| {
            now.is_file()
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

/// The paths in a folder, last name first.
fn children(root: &Path, folder: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (path, slash) =
        (root.join(as_path(folder)), if folder.is_empty() { &b""[..] } else { b"/" });
    let child = |entry: std::io::Result<fs::DirEntry>| {
        Ok([folder, slash, entry?.file_name().as_bytes()].concat())
    };
    let listed = fs::read_dir(&path)
        .and_then(|entries| entries.map(child).collect::<std::io::Result<Vec<_>>>());
    let mut paths = listed.map_err(|error| unreadable(&path, &error))?;
    paths.sort_unstable_by(|a, b| b.cmp(a));
    Ok(paths)
}

fn special(path: &Path) -> Error {
    Error::new(Kind::Source, format!("{} is a device, a pipe or a socket", path.display()))
}

impl Packer<'_, '_> {
    fn visit(
        &mut self,
        root: &Path,
        path: &[u8],
        pending: &mut Vec<Vec<u8>>,
    ) -> Result<(Metadata, Item)> {
        let full = root.join(as_path(path));
        let metadata = full.symlink_metadata().map_err(|error| unreadable(&full, &error))?;
        if metadata.is_dir() {
            pending.extend(children(root, path)?);
            Ok((metadata, Item::Folder))
        } else if metadata.is_symlink() {
            let target = fs::read_link(&full).map_err(|error| unreadable(&full, &error))?;
            Ok((metadata, Item::Link(target.into_os_string().into_vec())))
        } else if metadata.is_file() {
            let old = self.old.remove(path);
            let mut outcome = self.file(&full, path, &metadata, old.as_ref());
            let tries = if metadata.len() < self.pack_size { TRIES } else { 1 };
            for _ in 1..tries {
                if outcome.as_ref().is_err_and(|error| error.kind == Kind::Source) {
                    outcome = self.file(&full, path, &metadata, old.as_ref());
                }
            }
            outcome.inspect(|(metadata, _)| self.bytes += metadata.len())
        } else {
            Err(special(&full))
        }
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
        let known =
            if let Some(Item::File { hash, stamp, .. }) = old { hash.zip(*stamp) } else { None };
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
            .filter(|stamp| stamp.changed.0 + TIME_GRAIN < Time::now().0 / 1000);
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
        let source = Original(Window { file: &file, path, start: 0, length });
        let unchanged = || {
            if Stamp::from(&stat()?) == Stamp::from(&before) { Ok(()) } else { Err(changed(path)) }
        };
        let hash = hash_of(&source, length, |_, _| Ok(()))?;
        if known.is_some_and(|(earlier, stamp)| stamp == Stamp::from(&before) && earlier != hash) {
            return Err(Error::new(
                Kind::Source,
                format!(
                    "{} has other bytes than before but the same times, so it may have rotted; \
                     compare it with the version before",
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
                spool::await_writers(&file);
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
                spool: Spool::new(owner)?,
                length: 0,
                members: Default::default(),
            })),
        }
    }

    fn flush(&mut self) -> Result<()> {
        let Some(Pack { id, spool, length, members }) =
            self.pack.take().filter(|pack| pack.length > 0)
        else {
            return Ok(());
        };
        // Trouble here is no one file's, so it must not pass for a reason to skip one.
        let fatal = |error: Error| {
            if error.kind == Kind::Source { Error { kind: Kind::Failed, ..error } } else { error }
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
    Ok(spool::hash(blake3::Hasher::new(), source, 0..length, also)?.finalize().into())
}
