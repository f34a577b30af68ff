//! Where bytes live while they are coded. The caller brings the files.

use std::io;
use std::ops::{Deref, Range};

use parking_lot::RwLock;

/// Bytes that can be read and written at any offset, from several threads.
pub trait Medium: Sync {
    /// Fills `buffer`; whatever was never written reads as zeros.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Says that these bytes are right, and will hardly be read again.
    fn settle(&self, _bytes: Range<u64>) {}
}

/// A medium may be lent or shared.
impl<P: Deref<Target: Medium> + Sync> Medium for P {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        (**self).read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        (**self).write_at(offset, bytes)
    }

    fn settle(&self, bytes: Range<u64>) {
        (**self).settle(bytes);
    }
}

/// A medium in memory.
#[derive(Default)]
pub struct Memory(RwLock<Vec<u8>>);

impl Memory {
    pub fn new(bytes: Vec<u8>) -> Memory {
        Memory(RwLock::new(bytes))
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_inner()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.0.read().clone()
    }
}

impl Medium for Memory {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = self.0.read();
        let rest = bytes.get(offset as usize..).unwrap_or_default();

        let (held, beyond) = buffer.split_at_mut(rest.len().min(buffer.len()));
        held.copy_from_slice(&rest[..held.len()]);
        beyond.fill(0);
        Ok(())
    }

    fn write_at(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        let mut bytes = self.0.write();
        let end = offset as usize + new.len();
        if bytes.len() < end {
            bytes.resize(end, 0);
        }

        bytes[offset as usize..end].copy_from_slice(new);
        Ok(())
    }
}
