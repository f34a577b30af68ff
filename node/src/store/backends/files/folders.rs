//! Makes files and folders durably, and looks into folders.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use tempfile::NamedTempFile;

pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    let is_empty = path.as_os_str().is_empty();
    let folder = if is_empty { Path::new(".") } else { path };
    File::open(folder)?.sync_all()
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub(super) fn write_through(scratch: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(scratch)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;

    match file.persist_noclobber(path) {
        // Some file systems have neither links nor a rename that refuses to replace.
        Err(failed) if failed.error.kind() != ErrorKind::AlreadyExists && !path.try_exists()? => {
            failed.file.persist(path)?;
        }
        outcome => drop(outcome?),
    }
    sync_folder(parent(path))
}

/// Makes a file that only its owner can read: durably, whole or not at all.
pub(crate) fn write_new(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write_through(parent(path), path, bytes)
}

/// Makes a folder whose parent exists, durably.
pub(super) fn ensure_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync_folder(parent(path)),
    }
}

/// Makes an owner's folder, and the folder of all owners above it, durably.
pub(super) fn ensure_owner_folder(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        ensure_folder(parent(path))?;
        ensure_folder(path)?;
    }
    Ok(())
}

pub(super) fn entries(path: &Path) -> io::Result<Vec<fs::DirEntry>> {
    match fs::read_dir(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.collect(),
    }
}

pub(super) fn size_below(path: &Path) -> io::Result<u64> {
    let mut total = 0;
    for entry in entries(path)? {
        total += match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => size_below(&entry.path())?,
            Ok(metadata) => metadata.len(),
            Err(_) => 0,
        };
    }
    Ok(total)
}
