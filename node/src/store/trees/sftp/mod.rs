//! A folder on an SFTP server.

mod files;
mod link;

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use files::{Reader, Writer};
use futures_util::TryStreamExt;
use link::Link;
use openssh_sftp_client::fs::DirEntry;
use openssh_sftp_client::metadata::MetaData;
use tokio::runtime::Handle;
use wire::{FileInfo, FileKind, SftpPlace};

use super::tree::{NewFile, Tree, kind_of, unless_absent};
use crate::store::backend::{Located, Object};

const LANES: usize = 16;

pub(crate) struct Sftp {
    link: Arc<Link>,
    /// For downloads. It logs in only when one needs it.
    second_link: Arc<Link>,
    root: PathBuf,
}

struct Unnamed {
    link: Arc<Link>,
    writer: Option<Writer>,
    /// `None` once it has its name.
    partial: Option<PathBuf>,
    path: PathBuf,
}

fn kind(metadata: &MetaData) -> FileKind {
    metadata.file_type().map_or(FileKind::File, |kind| {
        kind_of(kind.is_file(), kind.is_dir())
    })
}

fn describe(entry: &DirEntry) -> FileInfo {
    let metadata = entry.metadata();
    FileInfo {
        path: entry.filename().as_os_str().as_bytes().to_vec(),
        kind: kind(&metadata),
        length: metadata.len().unwrap_or(0),
        modified: metadata
            .modified()
            .map(|time| i64::from(time.into_raw()) * 1000),
        mode: None,
    }
}

fn remove_file(link: &Link, path: &Path) -> io::Result<()> {
    unless_absent(link.run(async |sftp| sftp.fs().remove_file(path).await))
}

impl Sftp {
    pub(crate) fn new(place: &SftpPlace, runtime: Handle) -> Sftp {
        Sftp {
            link: Arc::new(Link::new(place, runtime.clone())),
            second_link: Arc::new(Link::new(place, runtime)),
            root: place.path.clone().into(),
        }
    }

    fn full(&self, path: &Path) -> PathBuf {
        self.root.components().chain(path.components()).collect()
    }

    fn metadata(&self, path: &Path) -> io::Result<Option<MetaData>> {
        let full = self.full(path);
        unless_absent(
            self.link
                .run(async |sftp| sftp.fs().metadata(&full).await)
                .map(Some),
        )
    }

    /// The folders above are looked at only if it cannot be made.
    fn writer(&self, path: &Path, keep: u64) -> io::Result<Writer> {
        let open = || Writer::open(&self.link, &self.full(path), keep);
        match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.make_folder(path.parent().unwrap_or(path))?;
                open()
            }
            opened => opened,
        }
    }
}

impl Tree for Sftp {
    fn lanes(&self) -> usize {
        LANES
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<FileInfo>> {
        let full = self.full(folder);
        let listed = self.link.run(async |sftp| {
            sftp.fs()
                .open_dir(&full)
                .await?
                .read_dir()
                .try_collect()
                .await
        });
        let entries: Vec<DirEntry> = unless_absent(listed)?;
        Ok(entries
            .iter()
            .map(describe)
            .filter(|entry| wire::is_plain(&entry.path))
            .collect())
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        let file = self
            .metadata(path)?
            .filter(|found| kind(found) == FileKind::File);
        Ok(file.map(|file| file.len().unwrap_or(0)))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(Reader::open(
            &self.link,
            &self.second_link,
            &self.full(path),
        )?))
    }

    fn create(&self, path: &Path, _mode: u32) -> io::Result<Box<dyn NewFile>> {
        let partial = path.with_file_name(wire::partial_name());
        Ok(Box::new(Unnamed {
            writer: Some(self.writer(&partial, 0)?),
            link: self.link.clone(),
            partial: Some(self.full(&partial)),
            path: self.full(path),
        }))
    }

    fn can_resume(&self) -> bool {
        true
    }

    fn extend(&self, path: &Path, keep: u64) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(self.writer(path, keep)?))
    }

    fn locate(&self, path: &Path) -> io::Result<Located> {
        Ok(Located::OnServer {
            server: self.link.place.clone(),
            path: self.full(path),
        })
    }

    fn link(&self, path: &Path, file: &Located) -> io::Result<()> {
        let here = &self.link.place;
        match file {
            Located::OnServer {
                server,
                path: source,
            } if server.host == here.host
                && server.port == here.port
                && server.user == here.user
                && self.link.session()?.sftp.support_hardlink() =>
            {
                self.link
                    .run(async |sftp| sftp.fs().hard_link(source, self.full(path)).await)
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        remove_file(&self.link, &self.full(path))
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        let full = self.full(path);
        let make = || {
            self.link
                .run(async |sftp| sftp.fs().create_dir(&full).await)
        };
        let mut made = make();
        if let Some(above) = path.parent()
            && made
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        {
            self.make_folder(above)?;
            made = make();
        }

        match made {
            Err(error) if self.metadata(path)?.is_none() => Err(error),
            _ => Ok(()),
        }
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        unless_absent(
            self.link
                .run(async |sftp| sftp.fs().remove_dir(self.full(path)).await),
        )
    }

    fn free_bytes(&self) -> io::Result<Option<u64>> {
        if !self.link.session()?.sftp.support_statvfs() {
            return Ok(None);
        }

        // Some servers offer it, and then refuse.
        let disk = self
            .link
            .run(async |sftp| sftp.fs().statvfs(&self.root).await)
            .ok();
        Ok(disk
            .filter(|disk| disk.blocks > 0)
            .map(|disk| disk.bavail.saturating_mul(disk.frsize)))
    }
}

impl NewFile for Unnamed {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer
            .as_mut()
            .map_or(Ok(()), |writer| writer.append(bytes))
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let (Some(writer), Some(partial)) = (self.writer.take(), self.partial.clone()) else {
            return Ok(());
        };
        Box::new(writer).finish()?;

        // The protocol's own rename replaces nothing.
        if !self.link.session()?.sftp.support_posix_rename() {
            remove_file(&self.link, &self.path)?;
        }
        self.link
            .run(async |sftp| sftp.fs().rename(&partial, &self.path).await)?;
        self.partial = None;
        Ok(())
    }
}

impl Drop for Unnamed {
    fn drop(&mut self) {
        self.writer = None;
        if let Some(partial) = &self.partial {
            let _ = remove_file(&self.link, partial);
        }
    }
}
