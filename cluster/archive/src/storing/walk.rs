//! Walks a folder, and says what it had to leave out.

use std::fs;
use std::fs::Metadata;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::{Error, Fault, Mount, Result, Shrink, SourceFault};

use super::mounts::{Mounts, is_mount_point};
use super::packer::{Packed, Packer};
use super::writer::Writer;
use crate::exclude::{Exclusions, Verdict};
use crate::index::{Entry, Index, Inode, Item, Skip, Special, as_path, is_within};
use crate::own_files::Own;
use crate::source_errors::unreadable;
use crate::xattrs::Holder;

/// Skipped paths that a version's own record names.
const NAMED_SKIPS: usize = 20;

struct Walk<'w, 'a> {
    packer: Packer<'w, 'a>,
    root: &'w Path,
    exclusions: &'w Exclusions,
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
    exclusions: &Exclusions,
) -> Result<Vec<String>> {
    // The root may be a link, which stands for the folder that it leads to.
    let top = describe(&root.join("."), Vec::new(), metadata, Item::Folder)?;
    let mut walk = Walk {
        pending: children(root, &[])?,
        packer: Packer::new(writer),
        root,
        exclusions,
        index: Index {
            entries: vec![top],
            ..Index::default()
        },
        mounted: Vec::new(),
    };

    while let Some(path) = walk.pending.pop() {
        walk.packer.writer.job.shutdown.check()?;
        match walk.visit(&path) {
            Err(error) if error.is_the_sources() => walk.skip(path, &error),
            outcome => outcome?,
        }
    }
    walk.packer.finish(&mut walk.index.entries)?;
    walk.watch_mounts();

    let Walk {
        packer: Packer { bytes, .. },
        index,
        ..
    } = walk;
    finish(writer, index, bytes)
}

/// Completes the version's record, and stores the volume that carries it.
fn finish(writer: &mut Writer, mut index: Index, bytes: u64) -> Result<Vec<String>> {
    let shown = |skip: &Skip| String::from_utf8_lossy(&skip.path).into_owned();

    let version = &mut writer.version;
    version.bytes = bytes;
    version.coverage.skipped = index.skipped.len() as u64;
    version.coverage.first_skipped = index.skipped.iter().take(NAMED_SKIPS).map(shown).collect();
    if !writer.packing.is_verbatim() {
        index.left_out.clear();
    }

    let reasons = index.skipped.iter().map(|skip| skip.why.clone()).collect();
    writer.store_index(index)?;
    Ok(reasons)
}

/// The entry for what lies at `full`. Without its ACL it could be restored too openly, so it fails if
/// that cannot be read.
fn describe(full: &Path, path: Vec<u8>, metadata: &Metadata, item: Item) -> Result<Entry> {
    let xattrs = Holder::At(full)
        .read_all()
        .map_err(|error| unreadable(full, &error))?;
    let has_other_names = !metadata.is_dir() && metadata.nlink() > 1;

    Ok(Entry {
        path,
        attributes: Some(metadata.into()),
        xattrs: Some(xattrs),
        inode: has_other_names.then(|| Inode::from(metadata)),
        item,
    })
}

/// The file that was `read` may have taken the place of the one that was `listed`.
fn redescribe(full: &Path, entry: Entry, listed: &Metadata, read: &Metadata) -> Result<Entry> {
    if Inode::from(listed) == Inode::from(read) {
        return Ok(Entry {
            attributes: Some(read.into()),
            ..entry
        });
    }
    describe(full, entry.path, read, entry.item)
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
        if self.exclusions.match_by_name(path) {
            self.index.left_out.push(path.to_vec());
            return Ok(());
        }

        let full = self.root.join(as_path(path));
        let listed = full
            .symlink_metadata()
            .map_err(|error| unreadable(&full, &error))?;
        if let Some(own) = self.packer.writer.own_files.recognise(&listed) {
            return self.leave_out(&full, own);
        }

        let verdict = self.exclusions.judge(&full, &listed);
        if verdict == Verdict::LeftOut {
            self.index.left_out.push(path.to_vec());
            return Ok(());
        }

        let mut entry = describe(&full, path.to_vec(), &listed, Item::Folder)?;
        if listed.is_dir() {
            self.enter(path, &listed, verdict)?;
        } else if listed.is_symlink() {
            let target = fs::read_link(&full).map_err(|error| unreadable(&full, &error))?;
            entry.item = Item::Link(target.into_os_string().into_vec());
        } else if listed.is_file() {
            let Packed { metadata, contents } = self.packer.add_file(&full, path, &listed)?;
            entry = redescribe(&full, entry, &listed, &metadata)?;
            entry.item = Item::File(contents);
        } else if let Some(special) = Special::of(&listed) {
            entry.item = Item::Special(special);
        } else {
            // A socket is made anew by whoever listens on it.
            self.index.left_out.push(path.to_vec());
            return Ok(());
        }

        self.index.entries.push(entry);
        Ok(())
    }

    fn enter(&mut self, path: &[u8], listed: &Metadata, verdict: Verdict) -> Result<()> {
        match verdict {
            Verdict::Stored => self.pending.extend(children(self.root, path)?),
            Verdict::OnlyItsTag(tag) => {
                self.pending.push([path, b"/", tag.as_bytes()].concat());
                self.index.left_out.push(path.to_vec());
            }
            Verdict::Emptied | Verdict::LeftOut => self.index.left_out.push(path.to_vec()),
        }

        if is_mount_point(&self.root.join(as_path(path)), listed) {
            self.mounted.push(path.to_vec());
        }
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

        // One that is mounted, and whose files the user has left out, is not away.
        let is_emptied = |mount: &Mount| {
            let mut left_out = self.index.left_out.iter();
            mounted.contains(&mount.path) && left_out.any(|path| is_within(path, &mount.path))
        };
        let mut earlier = earlier.to_vec();
        earlier.retain(|mount| !is_emptied(mount));

        let Mounts { watched, absent } = Mounts::compare(&earlier, mounted, &self.index);
        writer.version.coverage.mounts = watched;

        let why = "it was a mount point, and its files are gone; mount its disk, or accept that \
                   with --allow-shrink";
        for path in absent {
            self.skip(path, &Error::new(SourceFault::Unmounted, why));
        }
    }
}
