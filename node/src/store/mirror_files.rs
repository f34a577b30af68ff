//! Lets an owner list, read and keep up the plain files below an export.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use wire::{Denial, FolderPage, Id, IfPresent, MirrorFile, MirrorFolder, PeerId, Reason, limits};

use super::backend::{Located, Object, Place};
use super::exports::{AsideName, Exported, blame_write};
use super::meter::Meter;
use super::trees::NewFile;
use super::uncached::Reading;
use super::{Store, invalid, unavailable};

/// A file of a mirror, open for reading.
pub(crate) struct OpenFile {
    export: Arc<Exported>,
    folder: String,
    object: Box<dyn Object>,
    meter: Arc<Meter>,
}

/// Bytes that come in several frames. Dropping it touches the disk.
pub(crate) struct Incoming {
    lacking: u64,
    destination: Destination,
}

enum Destination {
    File(Box<dyn NewFile>),
    Aside {
        place: Place,
        offset: u64,
        bytes: Vec<u8>,
    },
}

fn or_missing<T>(export: &Exported, folder: &str, outcome: io::Result<T>) -> Result<T, Denial> {
    export
        .unless_lost(folder, outcome)?
        .ok_or(Reason::Missing.into())
}

impl OpenFile {
    pub(crate) fn lanes(&self) -> usize {
        self.export.tree.lanes()
    }

    /// Fewer bytes if the file ends.
    pub(crate) fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>, Denial> {
        let mut bytes = vec![0; length];
        let read = self.object.read_at(offset, &mut bytes);
        bytes.truncate(or_missing(&self.export, &self.folder, read)?);
        self.meter.count_read(bytes.len());
        Ok(bytes)
    }
}

impl Incoming {
    pub(crate) fn append(&mut self, more: &[u8]) -> Result<(), Denial> {
        self.lacking = self
            .lacking
            .checked_sub(more.len() as u64)
            .ok_or_else(|| invalid("more bytes came than were announced"))?;
        match &mut self.destination {
            Destination::File(file) => file.append(more).map_err(blame_write)?,
            Destination::Aside { bytes, .. } => bytes.extend_from_slice(more),
        }
        Ok(())
    }

    pub(crate) fn finish(self, store: &Store) -> Result<(), Denial> {
        if self.lacking > 0 {
            return Err(invalid("fewer bytes came than were announced"));
        }
        match self.destination {
            Destination::File(file) => file.finish().map_err(blame_write),
            Destination::Aside {
                place,
                offset,
                bytes,
            } => store.add_aside(place, offset, &bytes),
        }
    }
}

impl Store {
    /// The export, if its disk is there. Of a new mirror only the store's own disk can be checked.
    fn mounted(&self, folder: &MirrorFolder) -> Result<Arc<Exported>, Denial> {
        self.check_export(&folder.export)?;
        let export = self.exports.open(&folder.export)?;
        if folder.may_be_new {
            self.backend.check().map_err(unavailable)?;
        } else {
            export.check_mounted(&folder.folder)?;
        }
        Ok(export)
    }

    fn to_change(&self, file: &MirrorFile) -> Result<(Arc<Exported>, PathBuf), Denial> {
        let export = self.mounted(&file.folder)?;
        if !export.writable {
            return Err(Reason::ReadOnly.into());
        }
        if file.path.is_empty() {
            return Err(invalid("no file is named"));
        }

        let path = export.path(&file.folder.folder, &file.path)?;
        Ok((export, path))
    }

    pub(crate) fn list_folder(
        &self,
        folder: &MirrorFolder,
        after: &[u8],
    ) -> Result<FolderPage, Denial> {
        let export = self.mounted(folder)?;
        Ok(FolderPage {
            entries: export.page(&folder.folder, after, |_| true)?,
            has_folders: export.tree.has_folders().map_err(unavailable)?,
            is_writable: export.writable,
        })
    }

    pub(crate) fn open_file(&self, file: &MirrorFile) -> Result<OpenFile, Denial> {
        let MirrorFolder { export, folder, .. } = &file.folder;
        let export = self.exports.open(export)?;
        let opened = export.tree.open(&export.path(folder, &file.path)?);
        Ok(OpenFile {
            object: or_missing(&export, folder, opened)?,
            export,
            folder: folder.clone(),
            meter: self.meter.clone(),
        })
    }

    pub(crate) fn create_file(
        &self,
        file: &MirrorFile,
        length: u64,
        mode: u32,
        if_present: IfPresent,
    ) -> Result<Incoming, Denial> {
        let (export, path) = self.to_change(file)?;
        let may_replace = if_present == IfPresent::Replace && !self.append_only;
        if !may_replace && export.tree.length(&path).map_err(blame_write)?.is_some() {
            return Err(match if_present {
                IfPresent::Fail => Denial::new(Reason::Refused, "that file is there already"),
                IfPresent::Replace => Reason::AppendOnly.into(),
            });
        }

        let file = export.tree.create(&path, mode).map_err(blame_write)?;
        Ok(Incoming {
            lacking: length,
            destination: Destination::File(file),
        })
    }

    pub(crate) fn remove_file(&self, file: &MirrorFile) -> Result<(), Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }

        let (export, path) = self.to_change(file)?;
        if export.tree.length(&path).map_err(blame_write)?.is_some() {
            return export.tree.remove(&path).map_err(blame_write);
        }

        // A folder that others have files in stays.
        let _ = export.tree.remove_folder(&path);
        Ok(())
    }

    pub(crate) fn make_folder(&self, file: &MirrorFile) -> Result<(), Denial> {
        let (export, path) = self.to_change(file)?;
        export.tree.make_folder(&path).map_err(blame_write)
    }

    /// It fails unless the mirror has all of those bytes. A whole file of any length may need no copying.
    pub(crate) fn set_aside(
        &self,
        owner: PeerId,
        replica: Id,
        offset: u64,
        length: u32,
    ) -> Result<(), Denial> {
        let place = Place { owner, replica };
        let mirrored = self.mirrored(place)?;
        if let Some(file) = mirrored.whole_file(offset..offset.saturating_add(length.into()))
            && let Some(name) = AsideName::next(&self.parts(place)?, offset, length)
            && self.link_aside(place, &name, &file, length)
        {
            return Ok(());
        }
        check_run(mirrored.length(), offset, length)?;

        let mut bytes = vec![0; length as usize];
        if !mirrored
            .read(offset, &mut bytes, Reading::Cached)?
            .is_empty()
        {
            return Err(Denial::new(
                Reason::Missing,
                "the mirror no longer has those bytes",
            ));
        }
        self.meter.count_read(bytes.len());
        self.add_aside(place, offset, &bytes)?;
        self.meter.count_written(bytes.len());
        Ok(())
    }

    /// Bytes of the owner's choice would hide the files beneath, which an append-only node must not allow.
    pub(crate) fn put_aside(
        &self,
        owner: PeerId,
        replica: Id,
        offset: u64,
        length: u32,
    ) -> Result<Incoming, Denial> {
        if self.append_only {
            return Err(Reason::AppendOnly.into());
        }

        let place = Place { owner, replica };
        check_run(self.mirrored(place)?.length(), offset, length)?;
        Ok(Incoming {
            lacking: length.into(),
            destination: Destination::Aside {
                place,
                offset,
                bytes: Vec::new(),
            },
        })
    }

    fn link_aside(&self, place: Place, name: &str, file: &Located, length: u32) -> bool {
        let Ok(reservation) = self.quota.reserve(length.into()) else {
            return false;
        };
        let is_linked = self.backend.link(place, name, file).is_ok();
        if is_linked {
            reservation.keep();
        }
        is_linked
    }

    fn add_aside(&self, place: Place, offset: u64, bytes: &[u8]) -> Result<(), Denial> {
        self.append(place, bytes, |parts| {
            AsideName::next(parts, offset, bytes.len() as u32)
        })
    }
}

fn check_run(volume_bytes: u64, offset: u64, length: u32) -> Result<(), Denial> {
    let is_within = offset
        .checked_add(length.into())
        .is_some_and(|end| end <= volume_bytes);
    if !is_within || !(1..=limits::ASIDE).contains(&length) {
        return Err(invalid("those bytes cannot be set aside"));
    }
    Ok(())
}
