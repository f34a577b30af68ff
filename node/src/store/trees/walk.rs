//! Lists the files of a mirror, a page at a time, without following any link.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use wire::{FilePage, limits};

/// No path that can be opened is longer, and the next request must be able to name it.
const LONGEST_PATH: usize = 4096;

struct Listing<'a> {
    after: &'a Path,
    page: FilePage,
    bytes: usize,
}

/// The first files below `folder` that come `after` a path.
pub(super) fn page(folder: &File, after: &[u8]) -> io::Result<FilePage> {
    let mut listing = Listing {
        after: Path::new(OsStr::from_bytes(after)),
        page: FilePage::default(),
        bytes: 0,
    };

    listing.visit(folder, Path::new(""))?;
    Ok(listing.page)
}

fn sorted_names(folder: &File) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(PathBuf::from(OsStr::from_bytes(name)));
        }
    }

    names.sort_unstable();
    Ok(names)
}

fn open_subfolder(folder: &File, name: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let opened = rustix::fs::openat(folder, name, flags, Mode::empty())?;
    Ok(opened.into())
}

impl Listing<'_> {
    fn visit(&mut self, folder: &File, below: &Path) -> io::Result<()> {
        for name in sorted_names(folder)? {
            if self.bytes >= limits::FILE_PAGE {
                break;
            }

            let path = below.join(&name);
            let length = path.as_os_str().len();
            let is_past = path <= self.after && !self.after.starts_with(&path);
            if is_past || length > LONGEST_PATH {
                continue;
            }

            let found = rustix::fs::statat(folder, &name, AtFlags::SYMLINK_NOFOLLOW)?;
            match FileType::from_raw_mode(found.st_mode) {
                FileType::Directory => self.visit(&open_subfolder(folder, &name)?, &path)?,
                FileType::RegularFile if path > self.after => {
                    // Its length goes before it, in two bytes at most.
                    self.bytes += length + 2;
                    self.page.0.push(path.as_os_str().as_bytes().to_vec());
                }
                _ => {}
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_file_comes_once_and_no_link_is_followed() {
        let root = tempfile::tempdir().unwrap();
        let files = ["a/x", "a/y/z", "a.b", "b"];
        for file in files.map(|file| root.path().join(file)) {
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            File::create(file).unwrap();
        }
        std::os::unix::fs::symlink("/etc", root.path().join("link")).unwrap();

        let folder = File::open(root.path()).unwrap();
        for (done, after) in [""].iter().chain(&files).enumerate() {
            let rest = Vec::from_iter(files[done..].iter().map(|file| file.as_bytes()));
            assert_eq!(page(&folder, after.as_bytes()).unwrap().0, rest);
        }
    }
}
