//! What a new version can take over from the one before.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use common::Version;
use globset::GlobSet;
use proto::Id;

use crate::index::{Entry, Extent, Index, Item, Stamp, as_path};
use crate::media::{SourceFile, Window, file_hash};
use crate::own_files::OwnFiles;

#[derive(Default)]
pub struct Earlier {
    /// The last version that did not collapse.
    pub version: Option<Version>,
    /// Its index; empty if it has none, or if that cannot be had.
    pub index: Index,
    /// The lengths of those of its volumes that can serve again.
    pub reusable: HashMap<Id, u64>,
}

impl Earlier {
    /// The volumes that it had these extents in, if all can serve again.
    pub(super) fn volumes_of(&self, extents: &[Extent]) -> Option<Vec<Id>> {
        let volumes = &self.version.as_ref()?.volumes;
        let usable = |extent: &Extent| {
            let id = *volumes.get(extent.volume as usize)?;
            self.reusable.contains_key(&id).then_some(id)
        };
        extents.iter().map(usable).collect()
    }

    /// Lets a volume serve again only if all its files are still in the folder at `root`. That is
    /// for volumes whose keeper loses what the folder does.
    pub fn keep_only_untouched(&mut self, root: &Path, excluded: &GlobSet, own_files: &OwnFiles) {
        let mut kept_bytes: HashMap<u32, u64> = HashMap::new();
        for entry in &self.index.entries {
            let Item::File { extents, .. } = &entry.item else {
                continue;
            };
            let is_excluded = as_path(&entry.path)
                .ancestors()
                .any(|path| excluded.is_match(path));
            if is_excluded || !is_untouched(root, entry, own_files) {
                continue;
            }

            for extent in extents {
                *kept_bytes.entry(extent.volume).or_default() += extent.length;
            }
        }

        let volumes = self.version.iter().flat_map(|version| &version.volumes);
        for (slot, id) in (0..).zip(volumes) {
            if kept_bytes.get(&slot) != self.reusable.get(id) {
                self.reusable.remove(id);
            }
        }
    }
}

fn is_untouched(root: &Path, entry: &Entry, own_files: &OwnFiles) -> bool {
    let Item::File { hash, stamp, .. } = &entry.item else {
        return false;
    };
    let path = root.join(as_path(&entry.path));
    let length = entry.length();

    let Ok(now) = path.symlink_metadata() else {
        return false;
    };
    if !now.is_file() || own_files.recognise(&now).is_some() || now.len() != length {
        return false;
    }

    // The pieces of a large file are compared one by one as it is stored.
    let Some(hash) = hash.filter(|_| *stamp != Some(Stamp::from(&now))) else {
        return true;
    };
    let Ok(file) = File::open(&path) else {
        return false;
    };
    let source = SourceFile(Window {
        file: &file,
        path: &path,
        start: 0,
        length,
    });
    file_hash(&source, 0..length).is_ok_and(|found| found == hash)
}
