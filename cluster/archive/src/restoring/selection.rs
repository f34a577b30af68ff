//! The part of a folder that the user has asked for.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::index::{Entry, Index, Skip, as_path, is_within};

pub struct Selection<'a> {
    /// The root comes first, and each folder before what it holds.
    pub(super) entries: Vec<Selected<'a>>,
    /// The skipped paths that lie in it, or that it lies in.
    pub skipped: Vec<&'a Skip>,
}

#[derive(Clone, Copy)]
pub(super) struct Selected<'a> {
    /// From the selection's root.
    pub(super) path: &'a [u8],
    pub(super) entry: &'a Entry,
}

impl<'a> Selection<'a> {
    /// All that is at and below the path that the user `typed`.
    pub fn of(index: &'a Index, typed: &Path) -> Selection<'a> {
        let root = as_in_an_index(typed);
        let concerns = |skip: &&Skip| is_within(&skip.path, &root) || is_within(&root, &skip.path);

        Selection {
            entries: index
                .entries
                .iter()
                .filter_map(|entry| rebase(entry, &root))
                .collect(),
            skipped: index.skipped.iter().filter(concerns).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Of all its files.
    pub fn bytes(&self) -> u64 {
        self.entries
            .iter()
            .map(|selected| selected.entry.length())
            .sum()
    }
}

impl Selected<'_> {
    /// Where it goes, if the selection's root goes to `root`.
    pub(super) fn below(&self, root: &Path) -> PathBuf {
        match self.path {
            [] => root.to_owned(),
            path => root.join(as_path(path)),
        }
    }
}

pub fn as_in_an_index(typed: &Path) -> Vec<u8> {
    let names = typed.as_os_str().as_bytes().split(|&byte| byte == b'/');
    let plain = names.filter(|name| !matches!(*name, b"" | b"."));
    Vec::from_iter(plain).join(&b'/')
}

fn rebase<'a>(entry: &'a Entry, root: &[u8]) -> Option<Selected<'a>> {
    let path = match entry.path.strip_prefix(root)? {
        whole if root.is_empty() => whole,
        [] => &[],
        [b'/', rest @ ..] => rest,
        _ => return None,
    };
    Some(Selected { path, entry })
}
