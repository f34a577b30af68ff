//! All that storing asks of whoever keeps the volumes.

use common::{Result, Version};
use por::Medium;
use proto::{Id, Member};

pub trait VolumeSink {
    /// Returns once the volume is durable.
    fn store(&mut self, id: Id, input: Input, carries: Carries) -> Result<()>;

    /// Whether a volume of the version before, which can serve again, has just these bytes.
    fn has_bytes(&self, id: Id, data: &dyn Medium) -> Result<bool>;
}

/// A volume's bytes, on their way in.
pub struct Input<'a> {
    pub data: &'a dyn Medium,
    pub bytes: u64,
    /// The files that it is made of, where they are listed.
    pub members: &'a [Member],
    /// To be asked after the last read whether the source is still what it was.
    pub confirm: &'a dyn Fn() -> Result<()>,
}

/// What a volume is to its version. The last one carries the version's record.
#[derive(Clone, Copy)]
pub enum Carries<'a> {
    Data,
    DataAndVersion(&'a Version),
    IndexAndVersion(&'a Version),
}

impl<'a> Input<'a> {
    /// Bytes that nobody else can change.
    pub fn new(data: &'a dyn Medium, bytes: u64) -> Input<'a> {
        Input {
            data,
            bytes,
            members: &[],
            confirm: &|| Ok(()),
        }
    }
}

impl<'a> Carries<'a> {
    pub fn version(self) -> Option<&'a Version> {
        match self {
            Carries::Data => None,
            Carries::DataAndVersion(version) | Carries::IndexAndVersion(version) => Some(version),
        }
    }
}
