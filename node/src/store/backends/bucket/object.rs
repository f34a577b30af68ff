//! Reads one object.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use object_store::ObjectStoreExt;
use object_store::path::Path;

use super::client::Client;
use crate::store::backend::Object;

/// Ranged requests at once, for one challenge or one download.
pub(super) const LANES: usize = 16;

pub(super) struct BucketObject {
    pub(super) client: Arc<Client>,
    pub(super) key: Path,
}

impl Object for BucketObject {
    /// One ranged request. `get_ranges` would merge it with its neighbours, and read megabytes.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let BucketObject { client, key } = self;
        let range = offset..offset + buffer.len() as u64;

        let bytes = match client.block_on(client.s3.get_range(key, range)) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(error),
            Err(error) => {
                // A range that begins past the end is an error like any other to the client.
                let is_past_end = client.head(key).is_ok_and(|object| object.size <= offset);
                return if is_past_end { Ok(0) } else { Err(error) };
            }
        };

        let length = bytes.len().min(buffer.len());
        buffer[..length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }
}
