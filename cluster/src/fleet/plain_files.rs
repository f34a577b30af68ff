//! The requests about the plain files of a mirror.

use std::ops::Range;

use bytes::Bytes;
use decide::pruning::FilePermit;
use wire::{Channel, FolderPage, Id, IfPresent, Makeup, MirrorFile, MirrorFolder, Request, limits};

use super::remote::{BULK, NodeResult, Remote, UNEXPECTED, done};
use super::uploading::Uploading;

/// The chunks of one file, as they arrive.
pub(crate) struct FileReading {
    channel: Channel,
    arrived: Option<Vec<u8>>,
}

impl Remote {
    pub(crate) async fn list_folder(
        &self,
        folder: &MirrorFolder,
        after: &[u8],
    ) -> NodeResult<FolderPage> {
        let page: FolderPage = self
            .ask_for(Request::ListFolder {
                folder: folder.clone(),
                after: after.to_vec(),
            })
            .await?;
        page.is_valid().then_some(page).ok_or(UNEXPECTED)
    }

    /// There must be some `bytes`.
    pub(crate) async fn read_file(
        &self,
        file: MirrorFile,
        bytes: Range<u64>,
    ) -> NodeResult<FileReading> {
        let request = Request::ReadFile {
            file,
            offset: bytes.start,
            length: bytes.end - bytes.start,
        };
        let (channel, reply, body) = self
            .client
            .open(
                &request,
                Bytes::new(),
                BULK * self.deadline,
                limits::FILE_CHUNK,
            )
            .await?;
        Ok(FileReading {
            channel,
            arrived: Some(done((reply, body))?),
        })
    }

    pub(crate) async fn write_file(
        &self,
        file: MirrorFile,
        length: u64,
        mode: u32,
        if_present: IfPresent,
    ) -> NodeResult<Uploading> {
        self.begin(
            Request::WriteFile {
                file,
                length,
                mode,
                if_present,
            },
            None,
        )
        .await
    }

    /// The only way to remove one.
    pub(crate) async fn remove_file(
        &self,
        folder: &MirrorFolder,
        permit: &FilePermit<'_>,
    ) -> NodeResult<()> {
        self.change(Request::RemoveFile(folder.file(permit.path())), Vec::new())
            .await
    }

    pub(crate) async fn make_folder(&self, folder: MirrorFile) -> NodeResult<()> {
        self.change(Request::MakeFolder(folder), Vec::new()).await
    }

    pub(crate) async fn makeup(&self, replica: Id) -> NodeResult<Makeup> {
        let makeup: Makeup = self.ask_for(Request::Makeup { replica }).await?;
        let is_sound = makeup
            .mirror
            .members
            .iter()
            .all(|member| member.length <= por::Geometry::MAX_BYTES);
        is_sound.then_some(makeup).ok_or(UNEXPECTED)
    }

    /// The node copies these bytes of the volume from the mirror's files.
    pub(crate) async fn set_aside(&self, replica: Id, bytes: Range<u64>) -> NodeResult<()> {
        let length = (bytes.end - bytes.start) as u32;
        self.change(
            Request::SetAside {
                replica,
                offset: bytes.start,
                length,
            },
            Vec::new(),
        )
        .await
    }

    pub(crate) async fn put_aside(&self, replica: Id, offset: u64, bytes: &[u8]) -> NodeResult<()> {
        let mut uploading = self
            .begin(
                Request::PutAside {
                    replica,
                    offset,
                    length: bytes.len() as u32,
                },
                None,
            )
            .await?;
        for chunk in bytes.chunks(limits::FILE_CHUNK) {
            uploading.send(chunk.to_vec()).await?;
        }
        uploading.commit(Vec::new()).await
    }
}

impl FileReading {
    pub(crate) async fn next(&mut self) -> NodeResult<Vec<u8>> {
        match self.arrived.take() {
            Some(chunk) => Ok(chunk),
            None => done(self.channel.reply(limits::FILE_CHUNK).await?),
        }
    }
}
