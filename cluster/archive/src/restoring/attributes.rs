//! Gives what was restored its owner, its mode and its time.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use common::Attributes;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};

fn times(attributes: &Attributes) -> Timestamps {
    let (seconds, nanoseconds) = attributes.modified;
    let last_modification = Timespec {
        tv_sec: seconds,
        tv_nsec: nanoseconds.into(),
    };
    Timestamps {
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: UTIME_OMIT,
        },
        last_modification,
    }
}

/// Gives an open file or folder its owner where that is allowed, then its mode and time. A file
/// that cannot have its owner back loses the bits that would lend it ours.
pub(super) fn set_attributes(file: &File, attributes: &Attributes) -> io::Result<()> {
    let now = file.metadata()?;
    let (user, group) = attributes.owner;
    let owned = (now.uid(), now.gid()) == (user, group)
        || std::os::unix::fs::fchown(file, Some(user), Some(group)).is_ok();
    let mode = if owned || now.is_dir() {
        attributes.mode
    } else {
        attributes.mode & !0o6000
    };

    // Some file systems know no modes, and the bytes matter more.
    let _ = file.set_permissions(Permissions::from_mode(mode));
    let _ = rustix::fs::futimens(file, &times(attributes));
    Ok(())
}

pub(super) fn set_link_attributes(path: &Path, attributes: &Attributes) {
    let (user, group) = attributes.owner;
    let _ = std::os::unix::fs::lchown(path, Some(user), Some(group));
    let _ = rustix::fs::utimensat(CWD, path, &times(attributes), AtFlags::SYMLINK_NOFOLLOW);
}
