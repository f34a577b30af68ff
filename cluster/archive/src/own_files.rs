//! Holdfast's own folders and files, which a walk must never open, and a restore never replace.
//!
//! Closing any handle on a SQLite file drops all of this process's locks on it, and another
//! process may then delete the log from under us. A home that was restored from such a backup would
//! also spend its precomputed challenges a second time.

use std::collections::HashMap;
use std::fs::Metadata;
use std::path::{Path, PathBuf};

use common::{Error, Result};

use crate::index::Inode;

#[derive(Clone, Copy, PartialEq)]
pub enum Own {
    Home,
    Spool,
    Catalog,
    Key,
}

impl Own {
    /// Says what `path` is.
    pub fn describe(self, path: &Path) -> String {
        let what = match self {
            Own::Home => "home",
            Own::Spool => "spool",
            Own::Catalog => "catalog",
            Own::Key => "key",
        };
        format!("{} is Holdfast's own {what}", path.display())
    }
}

/// Where they are.
#[derive(Clone)]
pub struct OwnPaths {
    pub home: PathBuf,
    pub key: PathBuf,
    pub catalog: PathBuf,
    /// If it is not the home.
    pub spool: Option<PathBuf>,
}

pub struct OwnFiles(HashMap<Inode, Own>);

impl OwnFiles {
    /// The catalog must be open, so that its log exists.
    pub fn find(own: &OwnPaths) -> OwnFiles {
        let mut paths = Vec::from_iter(own.spool.clone().map(|spool| (spool, Own::Spool)));
        paths.push((own.home.clone(), Own::Home));
        paths.push((own.key.clone(), Own::Key));

        // The catalog may be a link, and SQLite keeps its log beside the file itself.
        if let Ok(catalog) = own.catalog.canonicalize() {
            for suffix in ["", "-wal", "-shm"] {
                let mut name = catalog.clone().into_os_string();
                name.push(suffix);
                paths.push((name.into(), Own::Catalog));
            }
        }

        let found = paths
            .into_iter()
            .filter_map(|(path, own)| Some((Inode::from(&path.metadata().ok()?), own)));
        OwnFiles(found.collect())
    }

    pub fn recognise(&self, file: &Metadata) -> Option<Own> {
        self.0.get(&file.into()).copied()
    }

    /// Fails if what the user has named is one of them.
    pub fn refuse(&self, path: &Path, file: &Metadata) -> Result<()> {
        let Some(own) = self.recognise(file) else {
            return Ok(());
        };

        let hint = match own {
            Own::Spool => "set `spool` in holdfast.toml to a folder of its own",
            _ => "keep a copy of the key instead: `holdfast recover` rebuilds the rest",
        };
        Err(Error::refused(format!("{}, and is never stored", own.describe(path))).hint(hint))
    }
}
