//! The objects below a prefix, as files.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path as Key;
use object_store::{ObjectMeta, ObjectStore};
use tokio::runtime::Handle;
use wire::{BucketPlace, FileInfo, FileKind, PeerId, limits};

use super::account::Credentials;
use super::client::{Begun, Client};
use super::errors::to_io_error;
use super::object::{BucketObject, LANES};
use crate::store::backend::{Located, Object};
use crate::store::trees::{NewFile, Tree, as_text};

/// A pack of restic or kopia fits in one, and so leaves no unfinished upload behind.
const CHUNK: usize = 24 << 20;

/// So few files are asked about one by one. A listing costs as much as twelve such requests.
const FEW: usize = 8;

/// Keys in one page, which are five of the store's own.
const PAGE: usize = 5000;

pub(crate) struct BucketTree(Arc<Client>);

struct NewObject {
    client: Arc<Client>,
    key: Key,
    buffer: Vec<u8>,
    /// `None` until the first chunk is full, and once it is complete.
    upload: Option<Begun>,
    sent: Vec<PartId>,
}

/// `None` for the object that some tools make for the `folder` itself.
fn path_from(folder: &Key, key: &Key) -> Option<Vec<u8>> {
    let path = Key::from_iter(key.prefix_match(folder)?)
        .as_ref()
        .as_bytes()
        .to_vec();
    wire::is_plain(&path).then_some(path)
}

fn describe(folder: &Key, object: &ObjectMeta) -> Option<FileInfo> {
    Some(FileInfo {
        path: path_from(folder, &object.location)?,
        kind: FileKind::File,
        length: object.size,
        modified: Some(object.last_modified.timestamp_millis()),
        mode: None,
    })
}

impl BucketTree {
    pub(crate) fn connect(
        place: &BucketPlace,
        credentials: Credentials,
        runtime: Handle,
    ) -> io::Result<BucketTree> {
        Ok(BucketTree(Arc::new(Client::connect(
            place,
            credentials,
            PeerId([0; 32]),
            runtime,
        )?)))
    }

    fn key(&self, path: &Path) -> io::Result<Key> {
        let key = Key::parse(as_text(path)?).map_err(|_| {
            io::Error::new(ErrorKind::InvalidFilename, "a bucket takes no such name")
        })?;
        Ok(self.0.key(key))
    }
}

impl Tree for BucketTree {
    fn lanes(&self) -> usize {
        LANES
    }

    fn has_folders(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<FileInfo>> {
        let folder = self.key(folder)?;
        let listed = self
            .0
            .block_on(self.0.s3.list_with_delimiter(Some(&folder)))?;
        Ok(listed
            .objects
            .iter()
            .filter_map(|object| describe(&folder, object))
            .collect())
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        match self.0.head(&self.key(path)?) {
            Ok(object) => Ok(Some(object.size)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// One listing, from the first of them to the last.
    fn lengths(&self, paths: &[PathBuf]) -> io::Result<Vec<Option<u64>>> {
        if paths.len() <= FEW {
            return paths.iter().map(|path| self.length(path)).collect();
        }

        let keys = paths
            .iter()
            .map(|path| self.key(path))
            .collect::<io::Result<Vec<Key>>>()?;
        let mut found: HashMap<&Key, Option<u64>> = keys.iter().map(|key| (key, None)).collect();
        let first = keys.iter().min().map(Key::as_ref).unwrap_or_default();
        let before = first
            .char_indices()
            .rev()
            .find_map(|(end, _)| Key::parse(&first[..end]).ok());
        let last = keys.iter().max();

        self.0
            .list_from(&self.0.key(""), before.as_ref(), |object| {
                if let Some(length) = found.get_mut(&object.location) {
                    *length = Some(object.size);
                }
                Some(&object.location) < last
            })?;
        Ok(keys.iter().map(|key| found[key]).collect())
    }

    fn page(&self, folder: &Path, after: &Path) -> io::Result<Vec<FileInfo>> {
        let top = self.key(folder)?;
        let after = Some(self.key(&folder.join(after))?).filter(|after| *after != top);

        let mut count = 0;
        let mut bytes = 0;
        let objects = self.0.list_from(&top, after.as_ref(), |object| {
            count += 1;
            bytes += object.location.as_ref().len() + 32;
            count < PAGE && bytes < limits::FILE_PAGE
        })?;

        let new = objects
            .iter()
            .filter(|object| Some(&object.location) != after.as_ref());
        Ok(new.filter_map(|object| describe(&top, object)).collect())
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(BucketObject {
            client: self.0.clone(),
            key: self.key(path)?,
        }))
    }

    fn create(&self, path: &Path, _mode: u32) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(NewObject {
            client: self.0.clone(),
            key: self.key(path)?,
            buffer: Vec::new(),
            upload: None,
            sent: Vec::new(),
        }))
    }

    fn locate(&self, path: &Path) -> io::Result<Located> {
        Ok(Located::Object {
            bucket: self.0.place.clone(),
            key: self.key(path)?.into(),
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.delete(&self.key(path)?)
    }

    fn make_folder(&self, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    fn remove_folder(&self, _path: &Path) -> io::Result<()> {
        Ok(())
    }
}

impl NewObject {
    fn send_chunk(&mut self) -> io::Result<()> {
        let Begun { writer, id } = match &self.upload {
            Some(begun) => begun,
            None => self.upload.insert(self.client.begin_upload(&self.key)?),
        };

        let chunk = std::mem::take(&mut self.buffer);
        let sent = self.client.runtime.block_on(writer.put_part(
            &self.key,
            id,
            self.sent.len(),
            chunk.into(),
        ));
        if let Err(error) = &sent {
            self.client.learn_from(error);
        }
        self.sent.push(sent.map_err(to_io_error)?);
        Ok(())
    }
}

impl NewFile for NewObject {
    /// Some stores want all chunks but the last of one size.
    fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.buffer.len() == CHUNK {
                self.send_chunk()?;
            }

            let (taken, rest) = bytes.split_at(bytes.len().min(CHUNK - self.buffer.len()));
            self.buffer.extend_from_slice(taken);
            bytes = rest;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let Some(Begun { writer, id }) = self.upload.clone() else {
            return self.client.put(&self.key, std::mem::take(&mut self.buffer));
        };

        self.send_chunk()?;
        let chunks = std::mem::take(&mut self.sent);
        self.client
            .block_on(writer.complete_multipart(&self.key, &id, chunks))?;
        self.upload = None;
        Ok(())
    }
}

impl Drop for NewObject {
    fn drop(&mut self) {
        if let Some(Begun { id, .. }) = &self.upload {
            let _ = self
                .client
                .block_on(self.client.s3.abort_multipart(&self.key, id));
        }
    }
}
