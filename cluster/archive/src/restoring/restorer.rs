//! Restores one version: a file, a stream, or a part of a folder.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use common::{Content, Doing, Error, FleetFault, Result, Version};

use super::attributes::set_attributes;
use super::destination::resolve;
use super::selection::Selection;
use super::source::VolumeSource;
use super::stage::Stage;
use super::unpack::{Losses, unpack};
use crate::index::{Extent, Item, with_offsets};
use crate::media;
use crate::media::{Restoring, Window};
use crate::own_files::OwnFiles;
use crate::spool::Spools;
use crate::staging::{IfExists, Staged, exists_already};

pub enum Destination<'a> {
    Path(&'a Path),
    /// It gets each volume only once that is verified.
    Stream(&'a mut dyn Write),
}

pub struct Restorer<'a> {
    pub source: &'a mut dyn VolumeSource,
    pub spools: &'a Spools,
    pub own_files: OwnFiles,
    pub if_exists: IfExists,
}

impl Restorer<'_> {
    /// For a version that is a file or a stream.
    pub fn restore_file(mut self, version: &Version, destination: Destination) -> Result<()> {
        let extents = self.extents_of(version)?;
        let path = match destination {
            Destination::Stream(out) => return self.write_to_stream(&extents, out),
            Destination::Path(path) => &resolve(path, &self.own_files)?,
        };
        self.require_room_for_a_file(path, &version.archive)?;

        let staged = Staged::beside(path)?;
        for (start, extent) in with_offsets(&extents) {
            let window = Window {
                file: staged.file(),
                path,
                start,
                length: extent.length,
            };
            self.source.fetch(extent.volume, &Restoring(window))?;
        }

        if let Content::File(attributes) = &version.content {
            set_attributes(staged.file(), attributes)
                .doing(|| format!("write {}", path.display()))?;
        }
        staged.publish(self.if_exists)
    }

    /// Restores all that can be had, and says what could not.
    pub fn restore_selection(
        mut self,
        selection: &Selection,
        destination: Destination,
    ) -> Result<Option<Losses>> {
        let Some(root) = selection.entries.first() else {
            return Ok(None);
        };
        let root = &root.entry.item;

        let out = match (destination, root) {
            (Destination::Stream(out), Item::File { extents, .. }) => {
                self.write_to_stream(extents, out)?;
                return Ok(None);
            }
            (Destination::Stream(_), _) => {
                return Err(Error::usage("only a file can go to standard output")
                    .hint("choose one with --path, or name a folder to restore to"));
            }
            // A link that is restored takes the place of a link, and not of its target.
            (Destination::Path(out), Item::Link(_)) => out.to_owned(),
            (Destination::Path(out), _) => resolve(out, &self.own_files)?,
        };

        let stage = Stage::new(&out, root, self.if_exists, self.own_files)?;
        unpack(&selection.entries, &out, stage, self.source, self.spools)
    }

    /// The volumes that have its bytes. An empty one, which only carries the version, is not needed.
    fn extents_of(&self, version: &Version) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        let mut unknown = None;
        for volume in 0..version.volumes.len() as u32 {
            match self.source.length(volume) {
                Ok(0) => {}
                Ok(length) => extents.push(Extent {
                    volume,
                    offset: 0,
                    length,
                }),
                Err(error) => unknown = Some(error),
            }
        }

        if extents.iter().map(|extent| extent.length).sum::<u64>() == version.bytes {
            return Ok(extents);
        }
        Err(unknown.unwrap_or_else(|| {
            let message = format!("the volumes of {:?} do not add up to it", version.archive);
            Error::new(FleetFault::OutOfSight, message)
                .hint("bring the missing nodes back, and run `holdfast audit`")
        }))
    }

    fn require_room_for_a_file(&self, path: &Path, archive: &str) -> Result<()> {
        let Ok(existing) = path.symlink_metadata() else {
            return Ok(());
        };

        if !existing.is_file() || path.as_os_str().as_bytes().ends_with(b"/") {
            let message = format!("{} is not a file, and {archive:?} is one", path.display());
            return Err(
                Error::refused(message).hint("give the file's own name, or - for standard output")
            );
        }
        match self.if_exists {
            IfExists::Fail => Err(exists_already(path)),
            IfExists::Replace => Ok(()),
        }
    }

    fn write_to_stream(&mut self, extents: &[Extent], out: &mut dyn Write) -> Result<()> {
        let writing = || "write to standard output";

        for extent in extents {
            let data = self.spools.create()?;
            self.source.fetch(extent.volume, &data)?;
            media::copy(&data, extent.range(), |_, bytes| {
                out.write_all(bytes).doing(writing)
            })?;
        }
        out.flush().doing(writing)
    }
}
