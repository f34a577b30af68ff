//! Reads and writes one file through rclone.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use reqwest::{Body, Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};
use tokio::sync::mpsc::{Sender, channel};
use tokio::task::JoinHandle;
use wire::Id;

use super::control::{Control, EXCHANGE, REMOTE, cut_off, outcome_of};
use crate::store::backend::Object;
use crate::store::trees::tree::NewFile;

/// Appends that may wait for rclone.
const QUEUE: usize = 4;

pub(super) struct Reader {
    pub(super) control: Arc<Control>,
    pub(super) path: String,
}

/// One request, whose body is a form with one file.
pub(super) struct Writer {
    control: Arc<Control>,
    /// `None` once it has ended.
    body: Option<Sender<io::Result<Bytes>>>,
    request: JoinHandle<io::Result<Value>>,
    boundary: String,
    path: String,
    /// Where it is written, if that is not its `path`.
    partial: Option<String>,
}

/// What a ranged request gave, and the length that the file was said to have.
struct Ranged {
    bytes: Bytes,
    file_length: u64,
}

async fn fetch(request: RequestBuilder) -> io::Result<Ranged> {
    let response = request.timeout(EXCHANGE).send().await.map_err(cut_off)?;
    let range = response
        .headers()
        .get("content-range")
        .and_then(|range| range.to_str().ok());
    let file_length = range.and_then(|range| range.rsplit('/').next()?.parse().ok());
    match file_length {
        Some(file_length) if response.status() == StatusCode::PARTIAL_CONTENT => Ok(Ranged {
            bytes: response.bytes().await.map_err(cut_off)?,
            file_length,
        }),
        _ => Err(io::Error::other("`rclone` has a file, and cannot read it")),
    }
}

impl Object for Reader {
    /// rclone calls every failure "not found", so it is asked about the file again.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }

        let request =
            self.control
                .request(Method::GET, &format!("[{REMOTE}]/{}", self.path), &[])?;
        let range = format!("bytes={offset}-{}", offset + buffer.len() as u64 - 1);
        let failure = match self
            .control
            .runtime
            .block_on(fetch(request.header("range", range)))
        {
            Ok(Ranged { bytes, file_length })
                if bytes.len() as u64
                    == file_length.saturating_sub(offset).min(buffer.len() as u64) =>
            {
                buffer[..bytes.len()].copy_from_slice(&bytes);
                return Ok(bytes.len());
            }
            Ok(_) => io::Error::other("`rclone` gave other bytes than were asked for"),
            Err(error) => error,
        };

        match self.control.length(&self.path)? {
            None => Err(ErrorKind::NotFound.into()),
            Some(length) if length <= offset => Ok(0),
            Some(_) => Err(failure),
        }
    }
}

impl Writer {
    pub(super) fn begin(
        control: Arc<Control>,
        path: String,
        partial: Option<String>,
    ) -> io::Result<Writer> {
        let target = partial.as_ref().unwrap_or(&path);
        let (folder, name) = target.rsplit_once('/').unwrap_or(("", target));
        let request = control.request(
            Method::POST,
            "operations/uploadfile",
            &[("fs", REMOTE), ("remote", folder)],
        )?;

        let boundary = Id::random().to_string();
        let name = String::from_iter(name.bytes().map(|byte| format!("%{byte:02X}")));
        let head = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=file; filename*=UTF-8''{name}\r\n\r\n"
        );

        let (body, mut appended) = channel(QUEUE);
        let stream = futures_util::stream::poll_fn(move |context| appended.poll_recv(context));
        let request = request.header(
            "content-type",
            format!("multipart/form-data; boundary={boundary}"),
        );
        let request = control
            .runtime
            .spawn(outcome_of(request.body(Body::wrap_stream(stream))));

        let mut writer = Writer {
            control,
            body: Some(body),
            request,
            boundary,
            path,
            partial,
        };
        writer.append(head.as_bytes())?;
        Ok(writer)
    }

    fn end(&mut self) -> io::Result<()> {
        self.body.take().ok_or(ErrorKind::BrokenPipe)?;
        self.control.runtime.block_on(&mut self.request)??;
        Ok(())
    }
}

impl NewFile for Writer {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let body = self.body.as_ref().ok_or(ErrorKind::BrokenPipe)?;
        if body
            .blocking_send(Ok(Bytes::copy_from_slice(bytes)))
            .is_ok()
        {
            return Ok(());
        }

        self.end()?;
        Err(io::Error::other("`rclone` stopped taking a file"))
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let tail = format!("\r\n--{}--\r\n", self.boundary);
        self.append(tail.as_bytes())?;
        self.end()?;

        if let Some(partial) = &self.partial {
            let rename = json!({ "srcFs": REMOTE, "srcRemote": partial, "dstFs": REMOTE, "dstRemote": self.path });
            self.control.call::<Value>("movefile", rename)?;
        }
        self.partial = None;
        Ok(())
    }
}

impl Drop for Writer {
    /// rclone must see the connection break. It could take a form that merely ends for a short file.
    fn drop(&mut self) {
        if let Some(body) = &self.body {
            let _ = body.blocking_send(Err(ErrorKind::Interrupted.into()));
            let _ = self.end();
        }
        if let Some(partial) = &self.partial {
            let _ = self.control.remove(partial);
        }
    }
}
