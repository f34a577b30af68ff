//! The files that an unfinished volume has completed. The catalog holds no file's name in the clear.

use archive::storing::StoredFile;
use por::Key;

use super::envelope;
use super::envelope::Magic;

const MAGIC: &Magic = b"HFU1";

pub(crate) fn seal(key: &Key, files: &[StoredFile]) -> Vec<u8> {
    envelope::seal(MAGIC, key, StoredFile::list_to_bytes(files))
}

pub(crate) fn open(key: &Key, sealed: &[u8]) -> Option<Vec<StoredFile>> {
    StoredFile::list_from_bytes(&envelope::open(MAGIC, key, sealed)?)
}
