//! What a restore may replace. Only files, folders and the links inside a tree ever are.

use std::fs::Metadata;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use common::{Doing, Error, Result};

use crate::own_files::OwnFiles;

/// Fails if `existing` is a device, a pipe or a socket, or the key or the catalog that are in use.
pub(super) fn refuse_special(path: &Path, existing: &Metadata, own: &OwnFiles) -> Result<()> {
    if let Some(own) = own.recognise(existing).filter(|_| existing.is_file()) {
        return Err(
            Error::refused(format!("{}, and is never replaced", own.describe(path)))
                .hint("restore to another place, or choose a part with --path"),
        );
    }
    if existing.is_file() || existing.is_dir() || existing.is_symlink() {
        return Ok(());
    }
    Err(special(path))
}

fn special(path: &Path) -> Error {
    let message = format!(
        "{} is a device, a pipe or a socket, and is never replaced",
        path.display()
    );
    Error::refused(message).hint("to write into it, use `holdfast get NAME - > PATH`")
}

/// Where a restore to `named` goes. A link that the user names stands for what it leads to.
pub(super) fn resolve(named: &Path, own: &OwnFiles) -> Result<PathBuf> {
    // With a slash at its end, the name of a link would not be seen as one.
    let bare = PathBuf::from_iter(named.components());
    let target = match named.metadata() {
        Ok(target) => target,
        Err(error) if bare.is_symlink() => return Err(dangling(named, error.kind())),
        Err(_) => return Ok(named.to_owned()),
    };
    refuse_special(named, &target, own)?;

    // Such a link stands for an open file, whatever that was redirected to.
    if ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"]
        .iter()
        .any(|open| bare.starts_with(open))
    {
        return Err(special(named));
    }
    if bare.is_symlink() {
        return named
            .canonicalize()
            .doing(|| format!("follow {}", named.display()));
    }
    Ok(named.to_owned())
}

fn dangling(link: &Path, cause: ErrorKind) -> Error {
    Error::refused(format!(
        "{} is a link that leads nowhere: {cause}",
        link.display()
    ))
    .hint("if its disk is not mounted, mount it; otherwise remove the link")
}
