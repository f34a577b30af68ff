//! Reads and writes extended attributes. Linux keeps ACLs among them.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs;
use rustix::fs::XattrFlags;
use rustix::io::Errno;

use crate::index::Xattr;

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// Linux allows no longer value, and no longer list of names.
const LONGEST: usize = 64 << 10;

/// Whose attributes they are.
#[derive(Clone, Copy)]
pub(crate) enum Holder<'a> {
    Open(&'a File),
    /// A link stands for itself.
    At(&'a Path),
}

/// Tries a small buffer first, since nearly all fit one.
fn read(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let mut small = [0; 256];
    match call(&mut small) {
        Err(Errno::RANGE) => {}
        length => return Ok(small[..length?].to_vec()),
    }

    let mut large = vec![0; LONGEST];
    let length = call(&mut large)?;
    Ok(large[..length].to_vec())
}

impl Holder<'_> {
    pub(crate) fn names(self) -> io::Result<Vec<Vec<u8>>> {
        let list = read(|buffer| match self {
            Holder::Open(file) => fs::flistxattr(file, buffer),
            Holder::At(path) => fs::llistxattr(path, buffer),
        });
        let list = match list {
            Err(Errno::NOTSUP | Errno::NOSYS) => Vec::new(),
            list => list?,
        };

        let names = list
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        Ok(names.map(<[u8]>::to_vec).collect())
    }

    /// All of them, by name.
    pub(crate) fn read_all(self) -> io::Result<Vec<Xattr>> {
        let mut names = self.names()?;
        names.sort();

        let mut xattrs = Vec::new();
        for name in names {
            let value = read(|buffer| match self {
                Holder::Open(file) => fs::fgetxattr(file, &name[..], buffer),
                Holder::At(path) => fs::lgetxattr(path, &name[..], buffer),
            });
            match value {
                // It was removed since it was listed.
                Err(Errno::NODATA | Errno::NOTSUP) => {}
                value => xattrs.push(Xattr {
                    name,
                    value: value?,
                }),
            }
        }
        Ok(xattrs)
    }

    pub(crate) fn set(self, Xattr { name, value }: &Xattr) -> io::Result<()> {
        let flags = XattrFlags::empty();
        match self {
            Holder::Open(file) => Ok(fs::fsetxattr(file, &name[..], value, flags)?),
            Holder::At(path) => Ok(fs::lsetxattr(path, &name[..], value, flags)?),
        }
    }

    pub(crate) fn remove(self, name: &[u8]) -> io::Result<()> {
        match self {
            Holder::Open(file) => Ok(fs::fremovexattr(file, name)?),
            Holder::At(path) => Ok(fs::lremovexattr(path, name)?),
        }
    }
}
