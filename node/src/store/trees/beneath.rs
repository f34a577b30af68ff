//! Opens a path so that no link on it leads out of a folder.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, ResolveFlags, openat, openat2, readlinkat};
use rustix::io::Errno;

/// As the kernel has it.
const MOST_LINKS: u32 = 40;

pub(super) fn open_below(root: &File, path: &Path, flags: OFlags, mode: Mode) -> io::Result<File> {
    let flags = flags | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY;
    match openat2(
        root,
        path,
        flags,
        mode,
        ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS,
    ) {
        // Linux has that call since 5.6, and some containers forbid it.
        Err(Errno::NOSYS | Errno::PERM) => walk(root, path, flags, mode),
        opened => Ok(opened?.into()),
    }
}

/// The last name comes first.
fn names_of(path: &Path) -> io::Result<Vec<OsString>> {
    if path.is_absolute() {
        return Err(Errno::XDEV.into());
    }
    Ok(path.iter().rev().map(OsStr::to_owned).collect())
}

/// Opens one name at a time, and lets the kernel follow no link.
fn walk(root: &File, path: &Path, flags: OFlags, mode: Mode) -> io::Result<File> {
    let mut left = names_of(path)?;
    let mut entered: Vec<File> = Vec::new();
    let mut links = 0;

    while let Some(name) = left.pop() {
        if name == ".." {
            entered.pop().ok_or(Errno::XDEV)?;
            continue;
        }
        if name == "." {
            continue;
        }

        let folder = entered.last().unwrap_or(root);
        let may_follow = !(left.is_empty() && flags.contains(OFlags::NOFOLLOW));
        if may_follow && let Ok(target) = readlinkat(folder, &name, Vec::new()) {
            links += 1;
            if links > MOST_LINKS {
                return Err(Errno::LOOP.into());
            }
            left.extend(names_of(Path::new(OsStr::from_bytes(target.as_bytes())))?);
        } else if left.is_empty() {
            return Ok(openat(folder, &name, flags | OFlags::NOFOLLOW, mode)?.into());
        } else {
            let passing = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            entered.push(openat(folder, &name, passing, Mode::empty())?.into());
        }
    }
    Ok(openat(entered.last().unwrap_or(root), ".", flags, mode)?.into())
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{MetadataExt, symlink};

    use super::*;

    #[test]
    fn an_old_kernel_opens_and_refuses_what_a_new_one_does() {
        let top = tempfile::tempdir().unwrap();
        let root = top.path().join("root");
        fs::create_dir_all(root.join("a/b")).unwrap();
        fs::write(root.join("a/file"), "").unwrap();
        fs::write(top.path().join("secret"), "").unwrap();
        for (link, target) in [
            ("a/b/up", "../file"),
            ("in", "a/b"),
            ("out", "../secret"),
            ("far", "/etc"),
            ("loop", "loop"),
        ] {
            symlink(target, root.join(link)).unwrap();
        }

        let root = File::open(root).unwrap();
        let outcome = |opened: io::Result<File>| {
            opened
                .map(|file| file.metadata().unwrap().ino())
                .map_err(|error| error.raw_os_error())
        };
        for path in [
            ".",
            "./a",
            "a/file",
            "in/up",
            "in/..",
            "in/../../out",
            "out",
            "far/passwd",
            "loop",
            "none",
            "a/file/x",
        ] {
            for flags in [OFlags::RDONLY, OFlags::RDONLY | OFlags::NOFOLLOW] {
                let [old, new] = [walk, open_below]
                    .map(|open| outcome(open(&root, Path::new(path), flags, Mode::empty())));
                assert_eq!(old, new, "{path}");
            }
        }
        assert!(walk(&root, Path::new("out"), OFlags::RDONLY, Mode::empty()).is_err());
    }
}
