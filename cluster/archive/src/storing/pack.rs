//! Packs the files of a folder into volumes.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::path::Path;

use common::{Error, MachineFault, Result};
use por::Medium;
use proto::{Id, Member};
use rustix::fs::{Mode, OFlags};
use snapshot::{Stage, Time};

use super::file::{OpenFile, Part, Piece, store_pieces};
use super::sink::Input;
use super::writer::{MemberLimits, Packing, Writer};
use crate::index::{Extent, Fingerprint, Index, Item, Stamp};
use crate::media::{file_hash, hash_and_copy};
use crate::source_errors::{changed, rotted, special, unreadable};
use crate::spool::Spool;

/// Tries at a small file that keeps changing.
const TRIES: u32 = 3;
/// Seconds within which a further change might leave a file's times as they are.
const TIME_GRAIN: i64 = 2;

pub(super) struct Packer<'w, 'a> {
    pub(super) writer: &'w mut Writer<'a>,
    /// The files of the version before, by path.
    old: HashMap<Vec<u8>, Item>,
    /// Those that it had to skip, as they were last stored.
    skipped_before: HashMap<Vec<u8>, Fingerprint>,
    /// Where each volume stands in the version's list.
    slots: HashMap<Id, u32>,
    pack: Option<Pack>,
    /// Of all the files so far.
    pub(super) bytes: u64,
}

/// The volume that small files are being packed into.
struct Pack {
    id: Id,
    spool: Spool,
    length: u64,
    /// Its files, if they are to be listed, and the bytes of their names.
    members: Vec<Member>,
    name_bytes: usize,
}

/// A file as it was stored.
pub(super) struct Packed {
    pub(super) metadata: Metadata,
    pub(super) item: Item,
}

/// A file as the version before has it, in volumes that can all serve again.
struct OldFile {
    extents: Vec<Extent>,
    volumes: Vec<Id>,
    hash: Option<[u8; 32]>,
    stamp: Option<Stamp>,
}

impl<'w, 'a> Packer<'w, 'a> {
    pub(super) fn new(writer: &'w mut Writer<'a>) -> Packer<'w, 'a> {
        let Index { entries, skipped } = std::mem::take(&mut writer.earlier.index);
        let old = entries
            .into_iter()
            .map(|entry| (entry.path, entry.item))
            .collect();
        let skipped_before = skipped
            .into_iter()
            .filter_map(|skip| Some((skip.path, skip.last_stored?)))
            .collect();

        Packer {
            writer,
            old,
            skipped_before,
            slots: HashMap::new(),
            pack: None,
            bytes: 0,
        }
    }

    /// The file with this `name` as it was last stored, if that can show rot.
    pub(super) fn last_stored(&self, name: &[u8]) -> Option<Fingerprint> {
        match self.old.get(name) {
            Some(&Item::File {
                hash: Some(hash),
                stamp: Some(stamp),
                ..
            }) => Some(Fingerprint { stamp, hash }),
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
    ) -> Result<Packed> {
        let tries = if listed.len() < self.writer.packing.pack_size {
            TRIES
        } else {
            1
        };

        let mut outcome = self.try_file(path, name, listed);
        for _ in 1..tries {
            if outcome.as_ref().is_err_and(Error::is_the_sources) {
                outcome = self.try_file(path, name, listed);
            }
        }

        let packed = outcome?;
        self.old.remove(name);
        self.bytes += packed.metadata.len();
        Ok(packed)
    }

    fn try_file(&mut self, path: &Path, name: &[u8], listed: &Metadata) -> Result<Packed> {
        let old = self.old_file(name);
        if let Some(old) = old.as_ref().filter(|old| old.stamp == Some(listed.into())) {
            let item = Item::File {
                extents: self.carry_over(old),
                hash: old.hash,
                stamp: old.stamp,
            };
            return Ok(Packed {
                metadata: listed.clone(),
                item,
            });
        }

        let file = open_regular(path)?;
        let stamp = Stamp::from(&file.metadata);
        let is_settled = stamp.changed.seconds + TIME_GRAIN < Time::now().0 / 1000;

        let length = file.metadata.len();
        if length >= self.writer.packing.pack_size {
            let extents = self.store_large(&file, name, old)?;
            let item = Item::File {
                extents,
                hash: None,
                stamp: is_settled.then_some(stamp),
            };
            return Ok(Packed {
                metadata: file.metadata,
                item,
            });
        }

        let hash = file_hash(&file.part(0, length), 0..length)?;
        if self
            .last_stored(name)
            .is_some_and(|known| known.stamp == stamp && known.hash != hash)
        {
            return Err(rotted(path));
        }

        let extents = match old.filter(|old| old.hash == Some(hash)) {
            Some(old) => {
                file.confirm()?;
                self.carry_over(&old)
            }
            None if length == 0 => Vec::new(),
            None => vec![self.pack_small(&file, path, name, hash)?],
        };
        let item = Item::File {
            extents,
            hash: Some(hash),
            stamp: is_settled.then_some(stamp),
        };
        Ok(Packed {
            metadata: file.metadata,
            item,
        })
    }

    fn old_file(&self, name: &[u8]) -> Option<OldFile> {
        let Item::File {
            extents,
            hash,
            stamp,
        } = self.old.get(name)?
        else {
            return None;
        };
        let volumes = self.writer.earlier.volumes_of(extents)?;
        Some(OldFile {
            extents: extents.clone(),
            volumes,
            hash: *hash,
            stamp: *stamp,
        })
    }

    fn slot(&mut self, volume: Id) -> u32 {
        let volumes = &mut self.writer.version.volumes;
        *self.slots.entry(volume).or_insert_with(|| {
            volumes.push(volume);
            volumes.len() as u32 - 1
        })
    }

    fn carry_over(&mut self, old: &OldFile) -> Vec<Extent> {
        let pairs = old.extents.iter().zip(&old.volumes);
        pairs
            .map(|(extent, &volume)| Extent {
                volume: self.slot(volume),
                ..*extent
            })
            .collect()
    }

    fn store_large(
        &mut self,
        file: &OpenFile,
        name: &[u8],
        old: Option<OldFile>,
    ) -> Result<Vec<Extent>> {
        let old_volumes = old.map(|old| old.volumes).unwrap_or_default();
        let pieces = store_pieces(self.writer, file, &old_volumes, Part::Named(name))?;

        let extent = |Piece { volume, length }| Extent {
            volume: self.slot(volume),
            offset: 0,
            length,
        };
        Ok(pieces.into_iter().map(extent).collect())
    }

    /// Reads a file that had this `hash` a moment ago into the pack.
    fn pack_small(
        &mut self,
        file: &OpenFile,
        path: &Path,
        name: &[u8],
        hash: [u8; 32],
    ) -> Result<Extent> {
        let length = file.metadata.len();
        let lists_members = self.writer.packing.members.is_some();
        let pack = self.room_for(length)?;
        let offset = pack.length;

        file.await_writers();
        let copy = |place: u64, piece: &[u8]| Ok(pack.spool.write_at(offset + place, piece)?);
        let again = hash_and_copy(
            blake3::Hasher::new(),
            &file.part(0, length),
            0..length,
            copy,
        )?;

        // Times can miss a write, through a memory map for one. Two equal reads cannot.
        file.confirm()?;
        if again.finalize() != hash {
            return Err(changed(path));
        }

        pack.length += length;
        if lists_members {
            pack.members.push(file.member(name, 0, length));
            pack.name_bytes += name.len();
        }
        let id = pack.id;

        self.writer
            .job
            .begin(Stage::Read, 0)
            .advance((self.bytes + length) as usize)?;
        Ok(Extent {
            volume: self.slot(id),
            offset,
            length,
        })
    }

    fn room_for(&mut self, length: u64) -> Result<&mut Pack> {
        if self
            .pack
            .as_ref()
            .is_some_and(|pack| pack.is_full(length, self.writer.packing))
        {
            self.flush()?;
        }

        match &mut self.pack {
            Some(pack) => Ok(pack),
            none => {
                let spool = self.writer.spools.create()?;
                Ok(none.insert(Pack {
                    id: Id::random(),
                    spool,
                    length: 0,
                    members: Vec::new(),
                    name_bytes: 0,
                }))
            }
        }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        let Some(pack) = self.pack.take().filter(|pack| pack.length > 0) else {
            return Ok(());
        };
        let data = pack.spool.window(pack.length);
        let input = Input {
            members: &pack.members,
            ..Input::new(&data, pack.length)
        };

        // Trouble here is no one file's, so it must not pass for a reason to skip one.
        match self.writer.store_data(pack.id, input) {
            Err(error) if error.is_the_sources() => Err(error.blaming(MachineFault::Spoiled)),
            outcome => outcome,
        }
    }
}

impl Pack {
    /// Whether a file of this `length` has to go into the next.
    fn is_full(&self, length: u64, packing: Packing) -> bool {
        let has_a_full_list = |most: MemberLimits| {
            self.members.len() >= most.files || self.name_bytes >= most.name_bytes
        };
        self.length + length > packing.pack_size || packing.members.is_some_and(has_a_full_list)
    }
}

/// It may have become a link or a pipe since it was listed.
fn open_regular(path: &Path) -> Result<OpenFile<'_>> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = rustix::fs::open(path, flags, Mode::empty());
    let file = File::from(opened.map_err(|error| unreadable(path, &error.into()))?);

    let file = OpenFile::new(file, path)?;
    if !file.metadata.is_file() {
        return Err(special(path));
    }
    Ok(file)
}
