//! Frames on a stream.
//!
//! A dropped QUIC stream ends cleanly, so only the lengths tell a cut frame from a whole one.

use std::future::Future;
use std::time::Duration;

use bytes::Bytes;
use proto::{Error, decode, encode, text};
use quinn::{ConnectionError, ReadError, RecvStream, SendStream, WriteError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::quic::Farewell;

pub(crate) fn lost(error: ConnectionError) -> Error {
    match error {
        ConnectionError::ApplicationClosed(close)
            if close.error_code == Farewell::NotAllowed.code() =>
        {
            Error::NotAllowed
        }
        other => {
            let cause = String::from_iter(other.to_string().chars().take(200));
            Error::Unreachable(format!(
                "the connection ended ({})",
                text::printable(&cause)
            ))
        }
    }
}

/// One stream, in both directions. Every wait on it has a deadline.
pub struct Channel {
    send: SendStream,
    receive: RecvStream,
    /// For a whole frame, so that dripping gains nothing.
    pub deadline: Duration,
}

async fn within<T>(
    deadline: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(deadline, work)
        .await
        .unwrap_or(Err(Error::Late))
}

async fn read(stream: &mut RecvStream, length: usize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        match stream.read_chunk(length - bytes.len(), true).await {
            Ok(Some(chunk)) => bytes.extend_from_slice(&chunk.bytes),
            Err(ReadError::ConnectionLost(error)) => return Err(lost(error)),
            _ => return Err(Error::Garbled("a message was cut short")),
        }
    }
    Ok(bytes)
}

impl Channel {
    pub fn new((send, receive): (SendStream, RecvStream), deadline: Duration) -> Channel {
        Channel {
            send,
            receive,
            deadline,
        }
    }

    pub async fn send(
        &mut self,
        head: &impl Serialize,
        body: impl Into<Bytes>,
    ) -> Result<(), Error> {
        let body = body.into();
        let mut chunks = [Bytes::from(encode(head, body.len())), body];
        let write = async {
            self.send
                .write_all_chunks(&mut chunks)
                .await
                .map_err(|error| match error {
                    WriteError::ConnectionLost(error) => lost(error),
                    _ => Error::Garbled("it stopped listening"),
                })
        };
        within(self.deadline, write).await
    }

    /// Says that nothing more will be sent.
    pub fn finish(&mut self) {
        // This fails only on a stream that has ended already.
        let _ = self.send.finish();
    }

    /// Reads a head of at most `cap` bytes, and the length of its body.
    pub async fn head<T: DeserializeOwned>(&mut self, cap: usize) -> Result<(T, usize), Error> {
        let work = async {
            let lengths = read(&mut self.receive, 8).await?;
            let [head, body] =
                [0, 1].map(|at| u32::from_le_bytes(lengths.as_chunks().0[at]) as usize);
            if head > cap {
                return Err(Error::Garbled("a message was too long"));
            }
            let head = decode(&read(&mut self.receive, head).await?);
            Ok((
                head.ok_or(Error::Garbled("a message could not be read"))?,
                body,
            ))
        };
        within(self.deadline, work).await
    }

    /// Reads a body of `length` bytes, unless that is more than `cap`.
    pub async fn body(&mut self, length: usize, cap: usize) -> Result<Vec<u8>, Error> {
        if length > cap {
            return Err(Error::Garbled("a message was too long"));
        }
        within(self.deadline, read(&mut self.receive, length)).await
    }

    /// Waits until the peer gives up on the stream.
    pub async fn abandoned(&mut self) -> Error {
        let _ = self.send.stopped().await;
        Error::Late
    }

    /// Takes the end of the stream if it has come, which spares the peer a request to stop.
    pub fn drain(&mut self) {
        let _ = futures_util::FutureExt::now_or_never(self.receive.read(&mut [0]));
    }
}
