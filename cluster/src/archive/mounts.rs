//! Notices a folder whose disk is not mounted. It looks just like one that was emptied.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::index::{Entry, is_within};
use crate::model::Mount;

/// The most mount points that a version records, largest first. They travel in its manifest.
const MOST: usize = 200;

/// Whether `folder` is the root of a mount.
pub(super) fn is_mount_point(folder: &Path, metadata: &Metadata) -> bool {
    let above = folder.join("..").metadata();
    above.is_ok_and(|above| above.dev() != metadata.dev()) || is_bind_mount(folder)
}

/// A bind mount may have the device of the folder above it.
#[cfg(target_os = "linux")]
fn is_bind_mount(folder: &Path) -> bool {
    use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
    statx(CWD, folder, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

#[cfg(not(target_os = "linux"))]
fn is_bind_mount(_: &Path) -> bool {
    false
}

/// What the walk found at a folder.
struct Contents {
    entries: usize,
    bytes: u64,
}

/// `None` if the walk did not meet `folder`. In `entries`, all that a folder holds follows it.
fn contents(entries: &[Entry], folder: &[u8]) -> Option<Contents> {
    let start = entries.iter().position(|entry| entry.path == folder)?;
    let below = entries[start + 1..].iter().take_while(|entry| is_within(&entry.path, folder));
    Some(Contents { entries: below.clone().count(), bytes: below.map(Entry::length).sum() })
}

/// The mount points of a new version.
#[derive(Default)]
pub(super) struct Mounts {
    /// Those to watch in the next version.
    pub(super) watched: Vec<Mount>,
    /// The paths of those whose disks seem to be away.
    pub(super) absent: Vec<Vec<u8>>,
}

impl Mounts {
    /// Compares a walk, which met the `mounted` folders, with the mount points of the version before.
    pub(super) fn compare(earlier: &[Mount], mounted: Vec<Vec<u8>>, entries: &[Entry]) -> Mounts {
        let mut mounts = Mounts::default();
        for mount in earlier {
            let found = contents(entries, &mount.path);
            // Programs go on writing into the bare mount point, so it need not stay empty.
            let is_bare = |found: &Contents| {
                !mounted.contains(&mount.path) && found.bytes.saturating_mul(10) < mount.bytes
            };
            if found.as_ref().is_some_and(|found| found.entries == 0 || is_bare(found)) {
                mounts.absent.push(mount.path.clone());
                mounts.watched.push(mount.clone());
            } else if found.is_none() {
                // It may lie below one that is away.
                let hidden = mounts.absent.iter().any(|absent| is_within(&mount.path, absent));
                mounts.watched.extend(hidden.then(|| mount.clone()));
            }
        }

        for path in mounted.into_iter().filter(|path| !mounts.absent.contains(path)) {
            let found = contents(entries, &path).filter(|found| found.entries > 0);
            mounts.watched.extend(found.map(|found| Mount { path, bytes: found.bytes }));
        }

        mounts.watched.sort_by_key(|mount| std::cmp::Reverse(mount.bytes));
        mounts.watched.truncate(MOST);
        mounts.watched.sort_by(|a, b| a.path.cmp(&b.path));
        mounts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::index::{Extent, Item};

    fn walk(paths: &[(&str, u64)]) -> Vec<Entry> {
        let entry = |&(path, length): &(&str, u64)| {
            let extents = vec![Extent { volume: 0, offset: 0, length }];
            let item = Item::File { extents, hash: None, stamp: None };
            Entry { path: path.into(), attributes: Default::default(), item }
        };
        paths.iter().map(entry).collect()
    }

    #[test]
    fn a_disk_that_is_away_is_noticed_night_after_night() {
        let full = walk(&[("disk", 0), ("disk/photo", 1000), ("disk2", 0)]);
        let first = Mounts::compare(&[], vec![b"disk".into(), b"disk2".into()], &full);
        assert_eq!(first.watched, [Mount { path: b"disk".into(), bytes: 1000 }]);

        let empty = walk(&[("disk", 0), ("disk2", 0)]);
        let second = Mounts::compare(&first.watched, vec![], &empty);
        let littered = walk(&[("disk", 0), ("disk/lock", 5)]);
        let third = Mounts::compare(&second.watched, vec![], &littered);
        assert_eq!([second.absent, third.absent], [[b"disk"], [b"disk"]]);

        // Its files were moved to the disk above, or the folder was removed.
        for entries in [full, Vec::new()] {
            let last = Mounts::compare(&third.watched, vec![], &entries);
            assert!(last.absent.is_empty() && last.watched.is_empty());
        }
    }
}
