//! Fills in one new version, as its volumes are stored.

use std::collections::HashSet;

use common::{Footprint, Job, Result, Shrink, Version};
use por::{Medium, Memory};
use proto::Id;
use snapshot::Stage;

use super::cutting::{Cut, Gathered, NOWHERE, scan, total};
use super::earlier::{Earlier, StoredFile};
use super::known::Sorted;
use super::packing::Packing;
use super::sink::{Carries, Input, Label, VolumeSink};
use crate::index;
use crate::index::{Entry, Index, Piece, PieceKey};
use crate::own_files::OwnFiles;
use crate::source_errors::torn;
use crate::spool::Spools;

pub struct Writer<'a> {
    pub job: Job<'a>,
    pub sink: &'a mut dyn VolumeSink,
    pub packing: Packing,
    pub key: &'a PieceKey,
    pub spools: &'a Spools,
    pub own_files: &'a OwnFiles,
    pub earlier: Earlier,
    /// The version so far.
    pub version: &'a mut Version,
    /// What it uses of its volumes, once it is complete.
    pub footprint: &'a mut Footprint,
}

/// The volumes that have some of these entries' bytes, in the order in which they are met.
fn volumes_of(entries: &[Entry]) -> Vec<Id> {
    let mut seen = HashSet::new();
    let all = entries
        .iter()
        .flat_map(Entry::pieces)
        .map(|piece| piece.volume);
    all.filter(|&volume| seen.insert(volume)).collect()
}

impl Writer<'_> {
    /// Whether an `old` volume can serve for this input.
    pub(super) fn can_reuse(&self, old: Id, input: &Input) -> Result<bool> {
        let fits = self.earlier.reusable.get(&old) == Some(&input.bytes);
        Ok(fits && self.sink.has_bytes(old, input)?)
    }

    pub(super) fn store_data(&mut self, label: Label, input: Input) -> Result<Id> {
        let id = self.sink.store(label, input, Carries::Data)?;
        self.earlier.reusable.insert(id, input.bytes);
        Ok(id)
    }

    /// `None` if no piece of a batch is known. Where none can be, it is not even read.
    pub(super) fn find_known(&self, data: &dyn Medium, cuts: &[Cut]) -> Result<Option<Sorted>> {
        if self.earlier.known.is_empty() {
            return Ok(None);
        }

        let meter = self.job.begin(Stage::Compare, total(cuts));
        let scanned = scan(self.key, data, cuts, &|bytes| meter.advance(bytes))?;
        let sorted = self.earlier.known.sort(scanned);
        Ok((!sorted.known.is_empty()).then_some(sorted))
    }

    /// Makes a volume of what is missing from a batch, and gives all the batch's pieces.
    pub(super) fn store_missing(
        &mut self,
        label: Label,
        data: &dyn Medium,
        sorted: &Sorted,
    ) -> Result<Vec<Piece>> {
        if sorted.to_store.is_empty() {
            return Ok(sorted.stored_in(NOWHERE, 0));
        }

        let hashing = sorted.hashing(self.key);
        let missing = Gathered {
            source: data,
            cuts: &sorted.to_store,
        };
        let input = Input {
            in_order: &|offset, bytes| hashing.see(offset, bytes),
            confirm: &|| {
                if sorted.was_seen_by(&hashing) {
                    Ok(())
                } else {
                    Err(torn())
                }
            },
            ..Input::new(&missing, total(&sorted.to_store))
        };

        let volume = self.store_data(label, input)?;
        Ok(sorted.stored_in(volume, 0))
    }

    /// Whether these pieces are whole volumes, end to end.
    pub(super) fn are_whole_volumes(&self, pieces: &[Piece]) -> bool {
        let mut seen = HashSet::new();

        pieces.chunk_by(Piece::is_followed_by).all(|run| {
            let length = run.iter().map(|piece| piece.length).sum();
            seen.insert(run[0].volume) && self.earlier.reusable.get(&run[0].volume) == Some(&length)
        })
    }

    /// A volume that is taken verbatim serves again as a whole or not at all, so its files are not noted.
    pub(super) fn note_files(&mut self, volume: Id, files: &[StoredFile]) -> Result<()> {
        if self.packing.is_verbatim() {
            return Ok(());
        }
        self.sink.note_files(volume, files)
    }

    /// Stores the only volume of a file or a stream. `index` is asked once that has been read.
    pub(super) fn store_only_volume(
        &mut self,
        label: Label,
        input: Input,
        index: &dyn Fn(Id) -> Index,
    ) -> Result<()> {
        if self.sink.was_stored(label) {
            let id = self.store_data(label, input)?;
            return self.store_outline(&index(id));
        }

        let version = self.judged();
        let complete = |id: Id| Version {
            volumes: vec![id],
            outline: Some(index::outline(&index(id))),
            ..version.clone()
        };

        let id = self
            .sink
            .store(label, input, Carries::DataAndVersion(&complete))?;
        *self.version = complete(id);
        self.note_footprint(&index(id).entries);
        Ok(())
    }

    /// Ends a file or a stream of several volumes, or of one that was there before. An empty one
    /// carries the version: a volume that a later version may share must not name others, or a
    /// deleted version would come back in part with it.
    pub(super) fn store_outline(&mut self, index: &Index) -> Result<()> {
        self.version.outline = Some(index::outline(index));
        let complete = self.completing(volumes_of(&index.entries));

        let nothing = Memory::default();
        let id = self.sink.store(
            Label::Seal,
            Input::new(&nothing, 0),
            Carries::DataAndVersion(&complete),
        )?;
        *self.version = complete(id);
        self.footprint.of(id);
        self.note_footprint(&index.entries);
        Ok(())
    }

    fn note_footprint(&mut self, entries: &[Entry]) {
        index::footprint::add_entries(self.footprint, entries);
        self.footprint.tidy();
    }

    /// Makes the version of these `volumes` and of one more.
    pub(super) fn completing(&self, volumes: Vec<Id>) -> impl Fn(Id) -> Version + use<> {
        let version = self.judged();
        move |last| Version {
            volumes: [&volumes[..], &[last]].concat(),
            ..version.clone()
        }
    }

    /// A version that has collapsed is marked before its record goes anywhere.
    fn judged(&self) -> Version {
        let mut version = self.version.clone();
        let has_shrunk = self
            .earlier
            .version
            .as_ref()
            .is_some_and(|before| version.has_shrunk_from(before));
        if has_shrunk && version.coverage.shrink != Shrink::Allowed {
            version.coverage.shrink = Shrink::Collapsed;
        }

        version.supersedes =
            version.adopted && version.coverage.skipped == 0 && !version.is_collapsed();
        version
    }
}
