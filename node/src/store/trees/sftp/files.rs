//! Reads and writes one file on a server, with many requests in flight.

use std::collections::VecDeque;
use std::io::{self, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::{Bytes, BytesMut};
use futures_util::future::try_join_all;
use openssh_sftp_client::Error;
use openssh_sftp_client::file::File;

use tokio::io::AsyncSeekExt;
use tokio::task::JoinHandle;

use super::link::{Link, Session};
use crate::store::backend::Object;
use crate::store::trees::tree::NewFile;

/// Every server takes a request for so many bytes.
const REQUEST: usize = 32 << 10;

/// The client would send a longer write in two, one after the other.
const WRITE: usize = 16 << 10;

const LONG_READ: usize = 1 << 20;

/// Appends, of up to a parcel each, that may be on their way.
const APPENDS_IN_FLIGHT: usize = 8;

struct Open {
    link: Arc<Link>,
    session: Arc<Session>,
    file: File,
}

pub(super) struct Reader {
    first: Open,
    path: PathBuf,
    second_link: Arc<Link>,
    /// Opened for the first long read. `None` if the server allows no second connection.
    second: OnceLock<Option<Open>>,
    long_reads: AtomicUsize,
}

pub(super) struct Writer {
    open: Open,
    length: u64,
    in_flight: VecDeque<JoinHandle<Result<(), Error>>>,
}

async fn at(file: &File, offset: u64) -> Result<File, Error> {
    let mut file = file.clone();
    file.seek(SeekFrom::Start(offset)).await?;
    Ok(file)
}

/// A server may give less than was asked for, before the end too.
async fn fill(file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize, Error> {
    let mut done = 0;
    while done < buffer.len() {
        let lacking = buffer.len() - done;
        let mut file = at(file, offset + done as u64).await?;
        let read = file
            .read(lacking as u32, BytesMut::with_capacity(lacking))
            .await?;
        let Some(bytes) = read.filter(|bytes| !bytes.is_empty()) else {
            break;
        };

        let count = bytes.len().min(lacking);
        buffer[done..done + count].copy_from_slice(&bytes[..count]);
        done += count;
    }
    Ok(done)
}

async fn write(file: File, offset: u64, bytes: Bytes) -> Result<(), Error> {
    let places = (offset..).step_by(WRITE).zip(bytes.chunks(WRITE));
    let file = &file;
    try_join_all(
        places.map(|(offset, chunk)| async move { at(file, offset).await?.write_all(chunk).await }),
    )
    .await?;
    Ok(())
}

impl Open {
    fn to_read(link: &Arc<Link>, path: &Path) -> io::Result<Open> {
        let file = link.run(async |sftp| sftp.open(path).await)?;
        Ok(Open {
            link: link.clone(),
            session: link.session()?,
            file,
        })
    }
}

impl Reader {
    pub(super) fn open(
        link: &Arc<Link>,
        second_link: &Arc<Link>,
        path: &Path,
    ) -> io::Result<Reader> {
        Ok(Reader {
            first: Open::to_read(link, path)?,
            path: path.to_owned(),
            second_link: second_link.clone(),
            second: OnceLock::new(),
            long_reads: AtomicUsize::new(0),
        })
    }

    /// `ssh` keeps only 2 MiB in flight, so every other long read takes a second connection.
    fn way_for(&self, bytes: usize) -> &Open {
        if bytes <= LONG_READ || self.long_reads.fetch_add(1, Relaxed).is_multiple_of(2) {
            return &self.first;
        }

        let second = self
            .second
            .get_or_init(|| Open::to_read(&self.second_link, &self.path).ok());
        second.as_ref().unwrap_or(&self.first)
    }
}

impl Object for Reader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let Open {
            link,
            session,
            file,
        } = self.way_for(buffer.len());

        let places = (offset..).step_by(REQUEST).zip(buffer.chunks_mut(REQUEST));
        let counts = link.wait(
            session,
            try_join_all(places.map(|(offset, chunk)| fill(file, offset, chunk))),
        )?;

        let whole = counts.iter().take_while(|&&count| count == REQUEST).count();
        Ok(whole * REQUEST + counts.get(whole).unwrap_or(&0))
    }
}

impl Writer {
    /// Keeps so much of the `length` that the file has, if any.
    pub(super) fn open(link: &Arc<Link>, path: &Path, length: u64) -> io::Result<Writer> {
        let file = link.run(async |sftp| {
            let mut file = sftp
                .options()
                .write(true)
                .create(true)
                .truncate(length == 0)
                .open(path)
                .await?;
            if length > 0 {
                file.set_len(length).await?;
            }
            Ok(file)
        })?;

        let open = Open {
            link: link.clone(),
            session: link.session()?,
            file,
        };
        Ok(Writer {
            open,
            length,
            in_flight: VecDeque::new(),
        })
    }

    /// Waits until at most so many appends are `left` on their way.
    fn settle(&mut self, left: usize) -> io::Result<()> {
        while self.in_flight.len() > left
            && let Some(append) = self.in_flight.pop_front()
        {
            self.open
                .link
                .wait(&self.open.session, async { append.await? })?;
        }
        Ok(())
    }
}

impl NewFile for Writer {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.settle(APPENDS_IN_FLIGHT - 1)?;

        let writing = write(
            self.open.file.clone(),
            self.length,
            Bytes::copy_from_slice(bytes),
        );
        self.in_flight
            .push_back(self.open.link.runtime.spawn(writing));
        self.length += bytes.len() as u64;
        Ok(())
    }

    /// A server with no `fsync` is believed when it has closed the file.
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.settle(0)?;

        let Open {
            link,
            session,
            mut file,
        } = self.open;
        link.wait(&session, async {
            if session.sftp.support_fsync() {
                file.sync_all().await?;
            }
            file.close().await
        })
    }
}
