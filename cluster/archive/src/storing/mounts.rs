//! Notices a folder whose disk is not mounted. It looks just like one that was emptied.

use std::collections::HashMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::Mount;

use crate::index::{Entry, Skip, is_within};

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
#[derive(Clone, Copy, Default)]
struct Found {
    entries: usize,
    bytes: u64,
}

/// Counts what lies below some folders, from the entries of an index in order.
pub(super) struct Tally {
    /// `None` until the folder is met.
    folders: HashMap<Vec<u8>, Option<Found>>,
    /// Those that the last entry lay in, or was.
    open: Vec<Vec<u8>>,
}

impl Tally {
    pub(super) fn new(earlier: &[Mount], mounted: &[Vec<u8>]) -> Tally {
        let paths = earlier.iter().map(|mount| &mount.path).chain(mounted);
        Tally {
            folders: paths.map(|path| (path.clone(), None)).collect(),
            open: Vec::new(),
        }
    }

    pub(super) fn see(&mut self, entry: &Entry) {
        self.open.retain(|folder| is_within(&entry.path, folder));
        for folder in &self.open {
            if let Some(Some(found)) = self.folders.get_mut(folder) {
                found.entries += 1;
                found.bytes += entry.length();
            }
        }

        if let Some(found) = self.folders.get_mut(&entry.path) {
            *found = Some(Found::default());
            self.open.push(entry.path.clone());
        }
    }

    fn found(&self, folder: &[u8]) -> Option<Found> {
        *self.folders.get(folder)?
    }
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
    pub(super) fn compare(
        earlier: &[Mount],
        mounted: Vec<Vec<u8>>,
        tally: &Tally,
        skipped: &[Skip],
    ) -> Mounts {
        let mut mounts = Mounts::default();
        for mount in earlier {
            let Some(found) = tally.found(&mount.path) else {
                // It may be, or lie below, a folder that is away or could not be read.
                let skipped = skipped.iter().map(|skip| &skip.path);
                let is_hidden = skipped
                    .chain(&mounts.absent)
                    .any(|path| is_within(&mount.path, path));
                mounts.watched.extend(is_hidden.then(|| mount.clone()));
                continue;
            };

            // Programs go on writing into the bare mount point, so it need not stay empty.
            let is_empty = found.entries == 0 || found.bytes == 0 && mount.bytes > 0;
            let is_bare = mount.absent || found.bytes.saturating_mul(10) < mount.bytes;
            if is_empty || is_bare && !mounted.contains(&mount.path) {
                mounts.absent.push(mount.path.clone());
                mounts.watched.push(Mount {
                    absent: true,
                    ..mount.clone()
                });
            }
        }

        for path in mounted
            .into_iter()
            .filter(|path| !mounts.absent.contains(path))
        {
            if let Some(found) = tally.found(&path).filter(|found| found.entries > 0) {
                mounts.watched.push(Mount {
                    path,
                    bytes: found.bytes,
                    absent: false,
                });
            }
        }

        mounts
            .watched
            .sort_by_key(|mount| std::cmp::Reverse(mount.bytes));
        mounts.watched.truncate(MOST);
        mounts.watched.sort_by(|a, b| a.path.cmp(&b.path));
        mounts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::{Contents, Index, Item};

    fn compare(earlier: &[Mount], mounted: Vec<Vec<u8>>, index: &Index) -> Mounts {
        let mut tally = Tally::new(earlier, &mounted);
        index.entries.iter().for_each(|entry| tally.see(entry));
        Mounts::compare(earlier, mounted, &tally, &index.skipped)
    }

    fn walk(paths: &[(&str, u64)]) -> Index {
        let entry = |&(path, length): &(&str, u64)| {
            let contents = Contents {
                length,
                ..Contents::default()
            };
            Entry::bare(path.into(), Item::File(contents))
        };
        Index {
            entries: paths.iter().map(entry).collect(),
            ..Index::default()
        }
    }

    #[test]
    fn a_disk_that_is_away_is_noticed_night_after_night() {
        let full = walk(&[("disk", 0), ("disk/photo", 1000), ("disk2", 0)]);
        let first = compare(&[], vec![b"disk".into(), b"disk2".into()], &full);
        assert_eq!(
            first.watched,
            [Mount {
                path: b"disk".into(),
                bytes: 1000,
                absent: false
            }]
        );

        let skip = Skip {
            path: b"disk".into(),
            why: "I/O error".into(),
            last_stored: None,
        };
        let dying = compare(
            &first.watched,
            vec![],
            &Index {
                skipped: vec![skip],
                ..walk(&[])
            },
        );
        let away = compare(&dying.watched, vec![], &walk(&[("disk", 0)]));
        let littered = compare(
            &away.watched,
            vec![],
            &walk(&[("disk", 0), ("disk/log", 500)]),
        );
        let blank = walk(&[("disk", 0), ("disk/lost+found", 0)]);
        let swapped = compare(&first.watched, vec![b"disk".into()], &blank);
        assert_eq!(
            [away.absent, littered.absent, swapped.absent],
            [[b"disk"]; 3]
        );

        let back = compare(&littered.watched, vec![b"disk".into()], &full);
        assert_eq!((back.absent.len(), &back.watched), (0, &first.watched));

        // Its files were moved to the disk above, or the folder was removed.
        for index in [full, walk(&[])] {
            let last = compare(&first.watched, vec![], &index);
            assert!(last.absent.is_empty() && last.watched.is_empty());
        }
    }
}
