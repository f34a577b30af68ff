//! Reads the index of a version, wherever that lies.

use std::collections::HashSet;

use archive::index;
use archive::index::{Contents, Index, Piece, PieceHash, footprint};
use archive::restoring::write_to_stream;
use common::{Error, FleetFault, Footprint, Result, Version};
use decide::ladder::Method;
use por::Memory;
use wire::{Id, PeerId};

use super::locator::{Choice, Locator};
use super::room::Room;
use super::source::NodeSource;
use crate::keeping::Work;
use crate::transfer::hashing::has_its_hash;

/// An index, whose pieces are as its version names them.
pub(crate) struct Fetched {
    pub(crate) index: Index,
    /// Of the index too.
    pub(crate) footprint: Footprint,
    /// The hardest work that it took.
    pub(crate) method: Method,
}

/// Reads from any replica, or `only` from those on one node.
struct IndexReader<'a> {
    work: Work<'a>,
    version: &'a Version,
    only: Option<PeerId>,
    locator: Locator,
    footprint: Footprint,
    method: Method,
}

pub(crate) fn fetch_index(work: Work, version: &Version, only: Option<PeerId>) -> Result<Fetched> {
    let choice = Choice::Readable {
        only,
        failed: &HashSet::new(),
    };
    let mut reader = IndexReader {
        work,
        version,
        only,
        locator: Locator::new(&work.transfers.catalog, version, choice)?,
        footprint: Footprint::default(),
        method: Method::Download,
    };

    let index = if version.has_an_index_volume() {
        reader.read_head()?
    } else {
        reader.read_outline()?
    };

    let IndexReader {
        mut footprint,
        method,
        ..
    } = reader;
    footprint::add_entries(&mut footprint, &index.entries);
    footprint.0.retain(|&name, _| name != version.id);
    for &name in &version.volumes {
        footprint.of(name);
    }
    footprint.tidy();

    Ok(Fetched {
        index,
        footprint,
        method,
    })
}

impl IndexReader<'_> {
    fn read_head(&mut self) -> Result<Index> {
        let version = self.version;
        let bytes = self.check_against_the_original(version.head())?;

        index::decode(&bytes, &version.volumes).ok_or_else(|| {
            Error::refused(format!("cannot read the index of {:?}", version.archive))
                .hint("a later version of holdfast may have written it")
        })
    }

    fn read_outline(&mut self) -> Result<Index> {
        let mut version = self.version.clone();
        if version.outline.is_none() && self.locator.is_merged(version.id) {
            version.outline = String::from_utf8(self.read_whole(version.id)?).ok();
        }
        index::of_a_plain_file(&version, |name| self.locator.length(name))
    }

    /// Reads a volume whole. If it comes out of a merged one, the original has the last word.
    fn check_against_the_original(&mut self, name: Id) -> Result<Vec<u8>> {
        let transfers = self.work.transfers;
        let bytes = self.read_whole(name)?;
        let original = transfers.catalog.read(|tx| tx.volume(name))?;
        let Some(original) = original.filter(|_| self.locator.is_merged(name)) else {
            return Ok(bytes);
        };

        let data = Memory::new(bytes);
        if !has_its_hash(&transfers.keys, &original, &data)? {
            let message = format!(
                "what was said to stand for {} has other bytes",
                original.title()
            );
            return Err(
                Error::new(FleetFault::Damage, message).hint("someone else may have the key")
            );
        }
        Ok(data.into_bytes())
    }

    fn read_whole(&mut self, name: Id) -> Result<Vec<u8>> {
        let length = self.locator.length(name)?;
        let whole = Piece {
            start: 0,
            length,
            volume: name,
            offset: 0,
            hash: PieceHash::Absent,
        };
        footprint::add_piece(&mut self.footprint, &whole);

        let contents = Contents {
            length,
            pieces: self.locator.look_up(whole),
            ..Contents::default()
        };
        let room = Room::of(self.work.transfers);
        let mut source = NodeSource::new(
            self.work,
            &room,
            self.version,
            &self.locator,
            &self.footprint,
        );
        source.only = self.only;

        let key = self.work.transfers.keys.pieces(&self.version.archive);
        let mut bytes = Vec::new();
        write_to_stream(&mut source, &key, &contents, &mut bytes)?;
        self.method = self.method.max(source.hardest);
        Ok(bytes)
    }
}
