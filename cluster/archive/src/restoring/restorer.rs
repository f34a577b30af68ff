//! Restores a version, or a part of one, to a path or to a stream.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use common::{Error, Job, Result};

use super::checking::check;
use super::destination::resolve;
use super::outcome::Restored;
use super::selection::Selection;
use super::source::VolumeSource;
use super::stream::write_to_stream;
use super::tree::{Setup, restore_tree};
use crate::index::{Item, PieceKey};
use crate::own_files::OwnFiles;
use crate::staging::{IfExists, exists_already};

pub enum Destination<'a> {
    Path(&'a Path),
    /// It gets each piece only once that is verified.
    Stream(&'a mut dyn Write),
    /// For a drill.
    Nowhere,
}

pub struct Restorer<'a> {
    pub job: Job<'a>,
    pub source: &'a mut dyn VolumeSource,
    pub key: &'a PieceKey,
    pub own_files: &'a OwnFiles,
    pub if_exists: IfExists,
}

impl Restorer<'_> {
    /// Restores all that can be, and says what could not.
    pub fn restore(self, selection: &Selection, destination: Destination) -> Result<Restored> {
        let Some(root) = selection.entries.first() else {
            return Ok(Restored::default());
        };

        let out = match (destination, &root.entry.item) {
            (Destination::Nowhere, _) => return check(self.source, self.key, &selection.entries),
            (Destination::Stream(out), Item::File(contents)) => {
                write_to_stream(self.source, self.key, contents, out)?;
                return Ok(Restored::default());
            }
            (Destination::Stream(_), _) => {
                return Err(Error::usage("only a file can go to standard output")
                    .hint("choose one with --path, or name a folder to restore to"));
            }
            (Destination::Path(out), item) => self.place_for(item, out)?,
        };

        let Restorer {
            job,
            source,
            key,
            own_files,
            if_exists,
        } = self;
        restore_tree(
            Setup {
                job,
                key,
                own_files,
                if_exists,
                out: &out,
            },
            &selection.entries,
            source,
        )
    }

    /// Where the `root` of a selection goes, if the user has `named` this path.
    fn place_for(&self, root: &Item, named: &Path) -> Result<PathBuf> {
        // A link that is restored takes the place of a link, and not of its target.
        let out = match root {
            Item::Link(_) => named.to_owned(),
            _ => resolve(named, self.own_files)?,
        };
        if *root == Item::Folder {
            return Ok(out);
        }

        let existing = out.symlink_metadata().ok();
        let names_a_folder = out.as_os_str().as_bytes().ends_with(b"/");
        if names_a_folder || existing.as_ref().is_some_and(|existing| existing.is_dir()) {
            let message = format!(
                "{} is a folder, and what is to be restored is one file",
                out.display()
            );
            return Err(
                Error::refused(message).hint("give the file's own name, or - for standard output")
            );
        }
        if existing.is_some() && self.if_exists == IfExists::Fail {
            return Err(exists_already(&out));
        }
        Ok(out)
    }
}
