//! The few things that are asked of a server's folders. Paths begin at the store's own.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::TryStreamExt;
use openssh_sftp_client::fs::DirEntry;
use wire::Id;

use super::files::{Access, Reader, Writer};
use super::link::Link;
use crate::store::backend::{MARKER, Object, Site};

pub(super) struct Folders {
    pub(super) link: Arc<Link>,
    /// With no slash at its end.
    pub(super) root: String,
    pub(super) access: Access,
}

pub(super) struct Listed {
    pub(super) name: String,
    pub(super) bytes: u64,
    pub(super) modified: Option<SystemTime>,
}

/// What is not there needs no removing, and has nothing in it.
fn unless_absent<T: Default>(outcome: io::Result<T>) -> io::Result<T> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        outcome => outcome,
    }
}

impl Folders {
    fn full(&self, path: &str) -> String {
        format!("{}/{path}", self.root)
    }

    pub(super) fn list(&self, path: &str) -> io::Result<Vec<Listed>> {
        let full = self.full(path);
        let entries: Vec<DirEntry> = unless_absent(self.link.run(async |sftp| {
            sftp.fs()
                .open_dir(&full)
                .await?
                .read_dir()
                .try_collect()
                .await
        }))?;

        let listed = entries.iter().map(|entry| Listed {
            name: entry.filename().to_string_lossy().into_owned(),
            bytes: entry.metadata().len().unwrap_or(0),
            modified: entry
                .metadata()
                .modified()
                .map(|time| time.as_system_time()),
        });
        Ok(listed
            .filter(|entry| entry.name != "." && entry.name != "..")
            .collect())
    }

    pub(super) fn exists(&self, path: &str) -> io::Result<bool> {
        let full = self.full(path);
        unless_absent(
            self.link
                .run(async |sftp| sftp.fs().metadata(&full).await)
                .map(|_| true),
        )
    }

    pub(super) fn free_bytes(&self) -> io::Result<Option<u64>> {
        if self.access == Access::InOrder || !self.link.session()?.sftp.support_statvfs() {
            return Ok(None);
        }

        // Some servers offer it, and then refuse.
        let disk = self
            .link
            .run(async |sftp| sftp.fs().statvfs(self.full("")).await)
            .ok();
        Ok(disk
            .filter(|disk| disk.blocks > 0)
            .map(|disk| disk.bavail.saturating_mul(disk.frsize)))
    }

    /// Makes a folder, and those between it and the store's own.
    pub(super) fn ensure(&self, path: &str) -> io::Result<()> {
        if self.exists(path)? {
            return Ok(());
        }
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.ensure(parent)?;
        }

        // Another process may be making it too.
        let full = self.full(path);
        match self
            .link
            .run(async |sftp| sftp.fs().create_dir(full.trim_end_matches('/')).await)
        {
            Err(error) if !self.exists(path)? => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) fn open(&self, path: &str) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(Reader::open(
            &self.link,
            &self.full(path),
            self.access,
        )?))
    }

    /// Keeps so much of the `length` that the file has, if any.
    pub(super) fn writer(&self, path: &str, length: u64) -> io::Result<Writer> {
        Writer::open(&self.link, &self.full(path), length, self.access)
    }

    pub(super) fn write(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let mut writer = self.writer(path, 0)?;
        writer.append(bytes)?;
        writer.finish()
    }

    /// Whole or not at all. The name that it has meanwhile is that of no part and no record.
    pub(super) fn write_whole(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let partial = format!("{path}.{}.partial", Id::random());
        let write_and_rename = || {
            self.write(&partial, bytes)?;
            self.link
                .run(async |sftp| sftp.fs().rename(self.full(&partial), self.full(path)).await)
        };

        let written = write_and_rename();
        if written.is_err() {
            let _ = self.remove(&partial);
        }
        written
    }

    pub(super) fn remove(&self, path: &str) -> io::Result<()> {
        unless_absent(
            self.link
                .run(async |sftp| sftp.fs().remove_file(self.full(path)).await),
        )
    }

    /// With the files in it. In a bucket a folder goes with its last file.
    pub(super) fn remove_folder(&self, path: &str) -> io::Result<()> {
        for file in self.list(path)? {
            self.remove(&format!("{path}/{}", file.name))?;
        }

        match self
            .link
            .run(async |sftp| sftp.fs().remove_dir(self.full(path)).await)
        {
            Err(error) if self.exists(path)? => Err(error),
            _ => Ok(()),
        }
    }
}

impl Site for Folders {
    fn read_marker(&self) -> io::Result<Vec<u8>> {
        let mut marker = vec![0; 256];
        let length = self.open(MARKER)?.read_at(0, &mut marker)?;
        marker.truncate(length);
        Ok(marker)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.list("")?.into_iter().map(|entry| entry.name).collect())
    }

    fn write_marker(&self, marker: &[u8]) -> io::Result<()> {
        self.ensure("")?;
        self.write_whole(MARKER, marker)
    }
}
