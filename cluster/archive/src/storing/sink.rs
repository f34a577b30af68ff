//! All that storing asks of whoever keeps the volumes.

use common::{Result, Version};
use por::Medium;
use proto::{Id, Member};

use super::earlier::StoredFile;

pub trait VolumeSink {
    /// Returns once the volume is durable.
    fn store(&mut self, label: Label, input: Input, carries: Carries) -> Result<Id>;

    /// Whether a volume that can serve again has just these bytes.
    fn has_bytes(&self, id: Id, input: &Input) -> Result<bool>;

    /// Whether an interrupted run had begun a volume with this label.
    fn was_begun(&self, label: Label) -> bool;

    /// Whether it may have finished a replica of that volume, whose manifest is then settled.
    fn was_stored(&self, label: Label) -> bool;

    /// Keeps, for the next run if this one is interrupted, the `files` that a `volume` has completed.
    fn note_files(&mut self, volume: Id, files: &[StoredFile]) -> Result<()>;
}

/// What a volume is in its version. Another run over the same source makes the same labels, so they
/// say which interrupted volume may have the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub enum Label<'a> {
    /// Small files, of which this is the first.
    Pack(&'a [u8]),
    /// A part of a large file or of a stream.
    Part {
        path: &'a [u8],
        number: usize,
    },
    Index,
    /// It has no bytes, and only carries the version.
    Seal,
    /// It is made of other volumes, and belongs to no one version.
    Merged,
}

/// A volume's bytes, on their way in.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    /// Past its bytes it reads as zeros, which pad the volume.
    pub data: &'a dyn Medium,
    pub bytes: u64,
    /// The files that it is made of, where they are listed.
    pub members: &'a [Member],
    /// To be shown the bytes that are stored, in order, each stretch with its offset.
    pub in_order: &'a dyn Fn(u64, &[u8]),
    /// To be asked after the last read whether the source is still what it was.
    pub confirm: &'a dyn Fn() -> Result<()>,
}

/// What a volume is to its version. The last one carries the version's record, which is complete once
/// that volume has its id and has been read.
#[derive(Clone, Copy)]
pub enum Carries<'a> {
    Data,
    DataAndVersion(&'a dyn Fn(Id) -> Version),
    IndexAndVersion(&'a dyn Fn(Id) -> Version),
}

impl<'a> Input<'a> {
    /// Bytes that nobody else can change.
    pub fn new(data: &'a dyn Medium, bytes: u64) -> Input<'a> {
        Input {
            data,
            bytes,
            members: &[],
            in_order: &|_, _| {},
            confirm: &|| Ok(()),
        }
    }
}

impl Carries<'_> {
    pub fn version(self, volume: Id) -> Option<Version> {
        match self {
            Carries::Data => None,
            Carries::DataAndVersion(version) | Carries::IndexAndVersion(version) => {
                Some(version(volume))
            }
        }
    }
}
