//! Walks a folder, and says what it had to leave out.

use std::collections::HashMap;
use std::fs;
use std::fs::Metadata;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::{Error, Fault, Mount, Result, Shrink, SourceFault};

use super::indexing::NewIndex;
use super::mounts::{Mounts, Tally, is_mount_point};
use super::pack::Route;
use super::packer::{Lacking, Packed, Packer};
use super::writer::Writer;
use crate::exclude::{Exclusions, Verdict};
use crate::index::{Cursor, Entry, Inode, Item, Skip, Special, SpooledEntries, as_path, is_within};
use crate::own_files::Own;
use crate::source_errors::{changed, unreadable};
use crate::xattrs::Holder;

/// Skipped paths that a version's own record names.
const NAMED_SKIPS: usize = 20;

struct Walk<'w, 'a> {
    packer: Packer<'w, 'a>,
    root: &'w Path,
    exclusions: &'w Exclusions,
    entries: SpooledEntries,
    /// For the files that had to be stored again, what takes the place of their entries. `None` if they
    /// were skipped then.
    replacements: HashMap<Vec<u8>, Option<Entry>>,
    /// Those of them that have other names too.
    replaced_links: HashMap<Inode, Vec<u8>>,
    skipped: Vec<Skip>,
    left_out: Vec<Vec<u8>>,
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
        packer: Packer::new(writer, root),
        root,
        exclusions,
        entries: SpooledEntries::default(),
        replacements: HashMap::new(),
        replaced_links: HashMap::new(),
        skipped: Vec::new(),
        left_out: Vec::new(),
        mounted: Vec::new(),
    };
    walk.add(top)?;

    while let Some(path) = walk.pending.pop() {
        walk.packer.writer.job.shutdown.check()?;
        match walk.visit(&path) {
            Err(error) if error.is_the_sources() => walk.skip(path, &error)?,
            outcome => outcome?,
        }
        walk.store_lacking_files()?;
    }

    walk.packer.flush()?;
    while walk.store_lacking_files()? {
        walk.packer.flush()?;
    }
    walk.finish()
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
            self.left_out.push(path.to_vec());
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
            self.left_out.push(path.to_vec());
            return Ok(());
        }

        let mut entry = describe(&full, path.to_vec(), &listed, Item::Folder)?;
        if listed.is_dir() {
            self.enter(path, &listed, verdict)?;
        } else if listed.is_symlink() {
            let target = fs::read_link(&full).map_err(|error| unreadable(&full, &error))?;
            entry.item = Item::Link(target.into_os_string().into_vec());
        } else if listed.is_file() {
            let Packed { metadata, contents } =
                self.packer.add_file(&full, path, &listed, Route::Any)?;
            entry = redescribe(&full, entry, &listed, &metadata)?;
            entry.item = Item::File(contents);
        } else if let Some(special) = Special::of(&listed) {
            entry.item = Item::Special(special);
        } else {
            // A socket is made anew by whoever listens on it.
            self.left_out.push(path.to_vec());
            return Ok(());
        }

        self.add(entry)
    }

    fn add(&mut self, entry: Entry) -> Result<()> {
        self.entries.push(entry, self.packer.writer.spools)
    }

    /// Reads again, through the spool, the files that changed while their volume was sent. False if there
    /// were none.
    fn store_lacking_files(&mut self) -> Result<bool> {
        let lacking = self.packer.take_lacking();
        let had_any = !lacking.is_empty();

        for Lacking { name, inode } in lacking {
            let replacement = match self.visit_again(&name) {
                Err(error) if error.is_the_sources() => {
                    self.skip(name.clone(), &error)?;
                    None
                }
                entry => Some(entry?),
            };

            self.replaced_links
                .extend(inode.map(|inode| (inode, name.clone())));
            self.replacements.insert(name, replacement);
        }
        Ok(had_any)
    }

    fn visit_again(&mut self, path: &[u8]) -> Result<Entry> {
        let full = self.root.join(as_path(path));
        let listed = full
            .symlink_metadata()
            .map_err(|error| unreadable(&full, &error))?;
        if !listed.is_file() || self.packer.writer.own_files.recognise(&listed).is_some() {
            return Err(changed(&full));
        }

        let Packed { metadata, contents } =
            self.packer.add_file(&full, path, &listed, Route::Spool)?;
        describe(&full, path.to_vec(), &metadata, Item::File(contents))
    }

    /// An entry as it goes into the index, if it does.
    fn finalize(&mut self, entry: Entry) -> Result<Option<Entry>> {
        let replaced_link = entry
            .inode
            .and_then(|inode| self.replaced_links.get(&inode));
        let mut entry = match (self.replacements.get(&entry.path), replaced_link) {
            (Some(replacement), _) => replacement.clone(),
            (None, None) => Some(entry),
            (None, Some(first)) => match self.replacements[first].clone() {
                Some(same) if same.inode == entry.inode => Some(Entry {
                    path: entry.path,
                    ..same
                }),
                _ => {
                    let error = changed(&self.root.join(as_path(&entry.path)));
                    self.skip(entry.path, &error)?;
                    None
                }
            },
        };

        if let Some(Entry {
            item: Item::File(contents),
            ..
        }) = &mut entry
        {
            self.packer.settle(contents);
        }
        Ok(entry)
    }

    /// Completes the version's record, and stores the volume that carries it.
    fn finish(mut self) -> Result<Vec<String>> {
        let earlier_mounts = self.earlier_mounts();
        let mut tally = Tally::new(&earlier_mounts, &self.mounted);
        let mut index = NewIndex::begin(self.packer.writer)?;

        let mut cursor = Cursor::default();
        while let Some(entry) = cursor.take(&self.entries)? {
            let Some(entry) = self.finalize(entry)? else {
                continue;
            };
            tally.see(&entry);
            self.packer.writer.version.bytes += entry.length();
            index.push(self.packer.writer, entry)?;
        }
        self.watch_mounts(&earlier_mounts, &tally)?;

        let writer = self.packer.writer;
        let shown = |skip: &Skip| String::from_utf8_lossy(&skip.path).into_owned();
        let coverage = &mut writer.version.coverage;
        coverage.skipped = self.skipped.len() as u64;
        coverage.first_skipped = self.skipped.iter().take(NAMED_SKIPS).map(shown).collect();
        if !writer.packing.is_verbatim() {
            self.left_out.clear();
        }

        index.store(writer, &self.skipped, &self.left_out)?;
        Ok(self.skipped.into_iter().map(|skip| skip.why).collect())
    }

    fn enter(&mut self, path: &[u8], listed: &Metadata, verdict: Verdict) -> Result<()> {
        match verdict {
            Verdict::Stored => self.pending.extend(children(self.root, path)?),
            Verdict::OnlyItsTag(tag) => {
                self.pending.push([path, b"/", tag.as_bytes()].concat());
                self.left_out.push(path.to_vec());
            }
            Verdict::Emptied | Verdict::LeftOut => self.left_out.push(path.to_vec()),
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

    fn skip(&mut self, path: Vec<u8>, error: &Error) -> Result<()> {
        let why = match &error.fault {
            Fault::Source(fault) if fault.names_a_path() => error.message.clone(),
            _ => format!("{}: {error}", self.root.join(as_path(&path)).display()),
        };
        self.packer
            .writer
            .job
            .observer
            .warn(&format!("skipped: {why}"));

        let last_stored = self.packer.last_stored(&path)?;
        self.skipped.push(Skip {
            path,
            why,
            last_stored,
        });
        Ok(())
    }

    /// The mount points of the version before that are still to be expected.
    fn earlier_mounts(&self) -> Vec<Mount> {
        let writer = &*self.packer.writer;
        let mut earlier = match &writer.earlier.version {
            Some(previous) if writer.version.coverage.shrink != Shrink::Allowed => {
                previous.coverage.mounts.clone()
            }
            _ => Vec::new(),
        };

        // One that is mounted, and whose files the user has left out, is not away.
        let is_emptied = |mount: &Mount| {
            self.mounted.contains(&mount.path)
                && self
                    .left_out
                    .iter()
                    .any(|path| is_within(path, &mount.path))
        };
        earlier.retain(|mount| !is_emptied(mount));
        earlier
    }

    fn watch_mounts(&mut self, earlier: &[Mount], tally: &Tally) -> Result<()> {
        let mounted = std::mem::take(&mut self.mounted);
        let Mounts { watched, absent } = Mounts::compare(earlier, mounted, tally, &self.skipped);
        self.packer.writer.version.coverage.mounts = watched;

        let why = "it was a mount point, and its files are gone; mount its disk, or accept that \
                   with --allow-shrink";
        for path in absent {
            self.skip(path, &Error::new(SourceFault::Unmounted, why))?;
        }
        Ok(())
    }
}
