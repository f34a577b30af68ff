//! Walks a folder, and says what it had to leave out.

use std::fs;
use std::fs::Metadata;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use common::{Content, Error, Fault, Result, Shrink, SourceFault};
use globset::GlobSet;
use por::Memory;

use super::mounts::{Mounts, is_mount_point};
use super::pack::{Packed, Packer};
use super::sink::Input;
use super::writer::Writer;
use crate::index;
use crate::index::{Entry, Index, Item, Skip, as_path};
use crate::own_files::Own;
use crate::source_errors::{special, unreadable};

/// Skipped paths that a version's own record names.
const NAMED_SKIPS: usize = 20;

struct Walk<'w, 'a> {
    packer: Packer<'w, 'a>,
    root: &'w Path,
    index: Index,
    /// The paths still to visit, the next one last.
    pending: Vec<Vec<u8>>,
    mounted: Vec<Vec<u8>>,
}

/// Stores the folder at `root` as the writer's version. Gives what had to be skipped, and why.
pub fn store_folder(
    writer: &mut Writer,
    root: &Path,
    metadata: &Metadata,
    excluded: &GlobSet,
) -> Result<Vec<String>> {
    let top = Entry {
        path: Vec::new(),
        attributes: metadata.into(),
        item: Item::Folder,
    };
    let mut walk = Walk {
        pending: children(root, &[])?,
        packer: Packer::new(writer),
        root,
        index: Index {
            entries: vec![top],
            skipped: Vec::new(),
        },
        mounted: Vec::new(),
    };

    while let Some(path) = walk.pending.pop() {
        walk.packer.writer.job.shutdown.check()?;
        if excluded.is_match(as_path(&path)) {
            continue;
        }
        match walk.visit(&path) {
            Err(error) if error.is_the_sources() => walk.skip(path, &error),
            outcome => outcome?,
        }
    }
    walk.packer.flush()?;
    walk.watch_mounts();

    let Walk {
        packer: Packer { bytes, .. },
        index,
        ..
    } = walk;
    store_index(writer, index, bytes)
}

/// Completes the version's record, and stores the volume that carries it.
fn store_index(writer: &mut Writer, index: Index, bytes: u64) -> Result<Vec<String>> {
    let is_file = |entry: &&Entry| matches!(entry.item, Item::File { .. });
    let shown = |skip: &Skip| String::from_utf8_lossy(&skip.path).into_owned();

    let version = &mut writer.version;
    version.bytes = bytes;
    version.content = Content::Folder {
        files: index.entries.iter().filter(is_file).count() as u64,
    };
    version.coverage.skipped = index.skipped.len() as u64;
    version.coverage.first_skipped = index.skipped.iter().take(NAMED_SKIPS).map(shown).collect();

    let encoded = index::encode(&index);
    let Index { entries, skipped } = index;
    drop(entries);

    let length = encoded.len() as u64;
    writer.store_index(Input::new(&Memory::new(encoded), length))?;
    Ok(skipped.into_iter().map(|skip| skip.why).collect())
}

/// The paths in a folder, last name first.
fn children(root: &Path, folder: &[u8]) -> Result<Vec<Vec<u8>>> {
    let path = root.join(as_path(folder));
    let slash = if folder.is_empty() { &b""[..] } else { b"/" };
    let child = |entry: std::io::Result<fs::DirEntry>| {
        Ok([folder, slash, entry?.file_name().as_bytes()].concat())
    };

    let listed = fs::read_dir(&path)
        .and_then(|entries| entries.map(child).collect::<std::io::Result<Vec<_>>>());
    let mut paths = listed.map_err(|error| unreadable(&path, &error))?;
    paths.sort_unstable_by(|a, b| b.cmp(a));
    Ok(paths)
}

impl Walk<'_, '_> {
    fn visit(&mut self, path: &[u8]) -> Result<()> {
        let full = self.root.join(as_path(path));
        let listed = full
            .symlink_metadata()
            .map_err(|error| unreadable(&full, &error))?;
        if let Some(own) = self.packer.writer.own_files.recognise(&listed) {
            return self.leave_out(&full, own);
        }

        let Packed { metadata, item } = if listed.is_dir() {
            self.pending.extend(children(self.root, path)?);
            if is_mount_point(&full, &listed) {
                self.mounted.push(path.to_vec());
            }
            Packed {
                metadata: listed,
                item: Item::Folder,
            }
        } else if listed.is_symlink() {
            let target = fs::read_link(&full).map_err(|error| unreadable(&full, &error))?;
            Packed {
                metadata: listed,
                item: Item::Link(target.into_os_string().into_vec()),
            }
        } else if listed.is_file() {
            self.packer.add_file(&full, path, &listed)?
        } else {
            return Err(special(&full));
        };

        let attributes = (&metadata).into();
        self.index.entries.push(Entry {
            path: path.to_vec(),
            attributes,
            item,
        });
        Ok(())
    }

    /// Leaving out Holdfast's own files loses nothing. But the spool's have no names, so whatever
    /// can be listed there is the user's, and counts as skipped.
    fn leave_out(&self, full: &Path, own: Own) -> Result<()> {
        let what = own.describe(full);
        if own == Own::Spool && fs::read_dir(full).is_ok_and(|mut names| names.next().is_some()) {
            let why =
                format!("{what}, and has other files in it; give `spool` a folder of its own");
            return Err(Error::new(
                SourceFault::SharedWithSpool { path: full.into() },
                why,
            ));
        }
        self.packer
            .writer
            .job
            .observer
            .note(&format!("{what}, and is left out"));
        Ok(())
    }

    fn skip(&mut self, path: Vec<u8>, error: &Error) {
        let why = match &error.fault {
            Fault::Source(fault) if fault.names_a_path() => error.message.clone(),
            _ => format!("{}: {error}", self.root.join(as_path(&path)).display()),
        };
        self.packer
            .writer
            .job
            .observer
            .warn(&format!("skipped: {why}"));

        let last_stored = self.packer.last_stored(&path);
        self.index.skipped.push(Skip {
            path,
            why,
            last_stored,
        });
    }

    fn watch_mounts(&mut self) {
        let writer = &mut *self.packer.writer;
        let earlier = match &writer.earlier.version {
            Some(previous) if writer.version.coverage.shrink != Shrink::Allowed => {
                &previous.coverage.mounts[..]
            }
            _ => &[],
        };
        let mounted = std::mem::take(&mut self.mounted);
        let Mounts { watched, absent } = Mounts::compare(earlier, mounted, &self.index);
        writer.version.coverage.mounts = watched;

        let why = "it was a mount point, and its files are gone; mount its disk, or accept that \
                   with --allow-shrink";
        for path in absent {
            self.skip(path, &Error::new(SourceFault::Unmounted, why));
        }
    }
}
