//! Gives what was restored its owner, its extended attributes, its mode and its time.
//!
//! The owner comes first, since a change of owner clears capabilities and the set-id bits.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown, lchown};

use common::Attributes;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, futimens, utimensat};

use super::access;
use crate::index::{Entry, Item, Xattr};
use crate::xattrs::{ACCESS_ACL, Holder};

const SET_USER: u32 = 0o4000;
const SET_GROUP: u32 = 0o2000;

/// Those that the system gives by itself, such as SELinux's labels, are never removed.
const SECURITY: &[u8] = b"security.";
const CAPABILITIES: &[u8] = b"security.capability";
/// The ACLs of NFS 4, of SMB and of others.
const SYSTEM: &[u8] = b"system.";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

struct Setting<'a> {
    target: Holder<'a>,
    before: Metadata,
    /// It narrows with each thing that cannot be restored.
    mode: u32,
    has_its_group: bool,
    lacks: Vec<String>,
}

/// Gives what the destination would not take, and why.
pub(super) fn set_attributes(target: Holder, entry: &Entry) -> io::Result<Vec<String>> {
    let Some(attributes) = &entry.attributes else {
        return Ok(Vec::new());
    };
    let before = match target {
        Holder::Open(file) => file.metadata()?,
        Holder::At(path) => path.symlink_metadata()?,
    };
    let mut setting = Setting {
        target,
        before,
        mode: attributes.mode,
        has_its_group: true,
        lacks: Vec::new(),
    };

    setting.set_owner(attributes);
    if let Some(xattrs) = &entry.xattrs {
        setting.remove_all_but(xattrs);
        for xattr in xattrs {
            setting.set_xattr(xattr);
        }
    }
    if !matches!(entry.item, Item::Link(_)) {
        setting.set_mode();
    }
    setting.set_time(attributes);
    Ok(setting.lacks)
}

impl Setting<'_> {
    /// True if it succeeded.
    fn note(&mut self, what: &str, outcome: io::Result<()>) -> bool {
        if let Err(error) = &outcome {
            self.lacks.push(format!("{what}: {error}"));
        }
        outcome.is_ok()
    }

    fn change_owner(&self, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
        match self.target {
            Holder::Open(file) => fchown(file, user, group),
            Holder::At(path) => lchown(path, user, group),
        }
    }

    /// A file that cannot have its owner back loses the bit that would lend it ours.
    fn set_owner(&mut self, attributes: &Attributes) {
        let (user, group) = attributes.owner;

        if self.before.gid() != group {
            self.has_its_group = self.note("its group", self.change_owner(None, Some(group)));
        }
        let has_its_user = self.before.uid() == user
            || self.note("its owner", self.change_owner(Some(user), None));

        let has_its_owners = has_its_user && self.has_its_group;
        if !self.before.is_dir() && !has_its_owners {
            self.mode &= !(SET_USER | SET_GROUP);
        }
    }

    /// That takes away the ACL which a new file inherits from its folder, too.
    fn remove_all_but(&mut self, kept: &[Xattr]) {
        for name in self.target.names().unwrap_or_default() {
            let is_posix_acl = name == ACCESS_ACL || name == DEFAULT_ACL;
            let is_the_systems = name.starts_with(SECURITY) || name.starts_with(SYSTEM);
            let stays = is_the_systems && !is_posix_acl && name != CAPABILITIES;
            if stays || !is_posix_acl && kept.iter().any(|xattr| xattr.name == name) {
                continue;
            }

            if self.target.remove(&name).is_err() && name == ACCESS_ACL {
                self.mode = access::owner_only(self.mode);
                self.lacks
                    .push("its mode, since an ACL that it should not have stays".into());
            }
        }
    }

    fn set_xattr(&mut self, xattr: &Xattr) {
        let name = &xattr.name[..];
        if name != ACCESS_ACL {
            let what = format!("its attribute {}", String::from_utf8_lossy(name));
            let is_set = self.note(&what, self.target.set(xattr));
            if !is_set && name.starts_with(SYSTEM) && name != DEFAULT_ACL {
                self.mode = access::owner_only(self.mode);
            }
            return;
        }

        let outcome = match self.has_its_group {
            true => self.target.set(xattr),
            false => Err(io::Error::other("it would apply to another group")),
        };
        if !self.note("its ACL", outcome) {
            self.mode = access::without_acl(self.mode, &xattr.value);
        }
    }

    fn set_mode(&mut self) {
        if !self.has_its_group {
            self.mode = access::under_another_group(self.mode);
        }

        let permissions = Permissions::from_mode(self.mode);
        let outcome = match self.target {
            Holder::Open(file) => set_and_check(file, permissions),
            Holder::At(path) => std::fs::set_permissions(path, permissions),
        };
        self.note("its mode", outcome);
    }

    fn set_time(&mut self, attributes: &Attributes) {
        let (seconds, nanoseconds) = attributes.modified;
        let times = Timestamps {
            last_access: Timespec {
                tv_sec: 0,
                tv_nsec: UTIME_OMIT,
            },
            last_modification: Timespec {
                tv_sec: seconds,
                tv_nsec: nanoseconds.into(),
            },
        };

        let outcome = match self.target {
            Holder::Open(file) => futimens(file, &times),
            Holder::At(path) => utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW),
        };
        self.note("its time", outcome.map_err(io::Error::from));
    }
}

/// A file system that knows no modes may say that it has set one.
fn set_and_check(file: &File, permissions: Permissions) -> io::Result<()> {
    let wanted = permissions.mode() & 0o777;
    file.set_permissions(permissions)?;

    match file.metadata()?.mode() & 0o777 {
        found if found == wanted => Ok(()),
        found => Err(io::Error::other(format!(
            "this file system makes it {found:o}"
        ))),
    }
}
