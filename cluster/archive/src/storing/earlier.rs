//! What a new version can take over from the one before, and from a run that was interrupted.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use common::Footprint;
use common::{Result, Version};
use proto::Id;
use serde::{Deserialize, Serialize};

use super::known::Known;
use super::packing::Packing;
use crate::exclude::Exclusions;
use crate::index::footprint;
use crate::index::{
    Contents, Cursor, Index, Piece, PieceHash, PieceKey, Skip, SpooledEntries, Stamp, as_path,
    in_order,
};
use crate::media::{SourceFile, Window};
use crate::own_files::OwnFiles;
use crate::spool::Spools;

#[derive(Default)]
pub struct Earlier {
    /// The last version that did not collapse.
    pub version: Option<Version>,
    /// Of its index, in order. There are none if that cannot be had.
    pub(super) entries: SpooledEntries,
    pub(super) skipped: Vec<Skip>,
    /// The files that interrupted runs have stored since, oldest first.
    pub interrupted: Vec<StoredFile>,
    /// The lengths of the volumes of both that can serve again.
    pub reusable: HashMap<Id, u64>,
    pub(super) known: Known,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredFile {
    pub(super) path: Vec<u8>,
    pub(super) contents: Contents,
}

impl StoredFile {
    pub fn volumes(&self) -> impl Iterator<Item = Id> {
        self.contents.pieces.iter().map(|piece| piece.volume)
    }

    pub fn list_to_bytes(files: &[StoredFile]) -> Vec<u8> {
        postcard::to_stdvec(files).expect("entries always serialize")
    }

    /// Any padding after the list is ignored.
    pub fn list_from_bytes(bytes: &[u8]) -> Option<Vec<StoredFile>> {
        postcard::from_bytes(bytes).ok()
    }
}

impl Earlier {
    pub fn new(version: Option<Version>, reusable: HashMap<Id, u64>) -> Earlier {
        Earlier {
            version,
            reusable,
            ..Earlier::default()
        }
    }

    /// Takes in the next `part` of the earlier index.
    pub fn add_part(&mut self, mut part: Index, packing: Packing, spools: &Spools) -> Result<()> {
        // An earlier release may have had another order.
        part.entries.sort_by(|a, b| in_order(&a.path, &b.path));

        for entry in part.entries {
            self.add_pieces(entry.pieces(), packing);
            self.entries.push(entry, spools)?;
        }
        self.skipped.extend(part.skipped);
        Ok(())
    }

    /// Ends the earlier index, whose own `pages` can serve again like any pieces.
    pub fn end_index(&mut self, pages: &[Piece], packing: Packing) {
        self.add_pieces(pages, packing);
        self.known.seal();
    }

    fn add_pieces(&mut self, pieces: &[Piece], packing: Packing) {
        if packing.is_verbatim() {
            return;
        }
        for piece in pieces
            .iter()
            .filter(|piece| self.reusable.contains_key(&piece.volume))
        {
            self.known.add(piece);
        }
    }

    pub(super) fn can_serve_again(&self, contents: &Contents) -> bool {
        contents
            .pieces
            .iter()
            .all(|piece| self.reusable.contains_key(&piece.volume))
    }

    /// Whether there is a version before, and its index could not be read.
    pub fn lacks_its_index(&self) -> Result<bool> {
        Ok(self.version.is_some() && Cursor::default().take(&self.entries)?.is_none())
    }

    /// What is left in each volume of the files that are `untouched`. A volume whose keeper loses what the
    /// folder does can serve again only for those.
    pub fn survivors(
        &self,
        mut untouched: impl FnMut(&[u8], &Contents) -> Result<bool>,
    ) -> Result<Footprint> {
        let mut survivors = Footprint::default();
        let mut cursor = Cursor::default();
        while let Some(entry) = cursor.take(&self.entries)? {
            if let Some(contents) = entry.contents()
                && untouched(&entry.path, contents)?
            {
                footprint::add_entries(&mut survivors, std::slice::from_ref(&entry));
            }
        }

        survivors.tidy();
        Ok(survivors)
    }
}

/// Whether the folder at `root` still has a file of this `name` with these `contents`.
pub fn is_untouched(
    root: &Path,
    name: &[u8],
    contents: &Contents,
    exclusions: &Exclusions,
    own_files: &OwnFiles,
    key: &PieceKey,
) -> bool {
    if exclusions.hide(root, name) {
        return false;
    }

    let path = &root.join(as_path(name));
    let length = contents.length;
    let Ok(now) = path.symlink_metadata() else {
        return false;
    };
    if !now.is_file() || own_files.recognise(&now).is_some() || now.len() != length {
        return false;
    }
    if contents.stamp == Some(Stamp::from(&now)) {
        return true;
    }

    // A part with no hash is compared with its volume as it is stored.
    let Ok(file) = File::open(path) else {
        return false;
    };
    let source = SourceFile(Window {
        file: &file,
        path,
        start: 0,
        length,
    });
    let mut hashed = contents
        .pieces
        .iter()
        .filter(|piece| piece.hash != PieceHash::Absent);
    hashed.all(|piece| key.finds(piece, &source, piece.start) == Ok(true))
}
