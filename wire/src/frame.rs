//! Frames on a stream.
//!
//! A dropped QUIC stream ends cleanly, so only the lengths tell a cut frame from a whole one.

use std::future::Future;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use proto::limits::PROGRESS;
use proto::{Error, decode, encode, text};
use quinn::{Connection, ConnectionError, ReadError, RecvStream, SendStream, WriteError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use crate::pipe::{Frame, Pipe};
use crate::quic::Farewell;

/// The bytes of the two lengths that a frame begins with.
const LENGTHS: usize = 8;

const UNREADABLE: Error = Error::Garbled("a message could not be read");

pub(crate) fn lost(error: ConnectionError) -> Error {
    if let ConnectionError::ApplicationClosed(close) = &error
        && close.error_code == Farewell::NotAllowed.code()
    {
        return Error::NotAllowed;
    }

    let cause: String = error.to_string().chars().take(200).collect();
    let cause = text::printable(&cause);
    Error::Unreachable(format!("the connection ended ({cause})"))
}

/// One stream, in both directions. Every wait on it has a deadline.
pub struct Channel {
    stream: Stream,
    /// For a head, and for each [`PROGRESS`] bytes of a body, so that dripping gains nothing.
    pub deadline: Duration,
}

enum Stream {
    Quic(SendStream, RecvStream),
    Local(Pipe),
}

pub(crate) async fn within<T>(
    deadline: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(deadline, work)
        .await
        .unwrap_or(Err(Error::Late))
}

async fn read(stream: &mut RecvStream, length: usize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::with_capacity(length);
    read_up_to(stream, &mut bytes, length).await?;
    Ok(bytes)
}

/// Adds to `bytes` until they are of this `length`.
async fn read_up_to(
    stream: &mut RecvStream,
    bytes: &mut Vec<u8>,
    length: usize,
) -> Result<(), Error> {
    while bytes.len() < length {
        // One read takes all the packets that have come.
        let mut rest = stream.take((length - bytes.len()) as u64);
        match rest.read_buf(bytes).await.map_err(io::Error::downcast) {
            Ok(1..) => {}
            Err(Ok(ReadError::ConnectionLost(error))) => return Err(lost(error)),
            _ => return Err(Error::Garbled("a message was cut short")),
        }
    }
    Ok(())
}

async fn read_head<T: DeserializeOwned>(
    stream: &mut RecvStream,
    cap: usize,
) -> Result<(T, usize), Error> {
    let lengths = read(stream, LENGTHS).await?;
    let (lengths, _) = lengths.as_chunks();
    let head_length = u32::from_le_bytes(lengths[0]) as usize;
    let body_length = u32::from_le_bytes(lengths[1]) as usize;
    if head_length > cap {
        return Err(Error::Garbled("a message was too long"));
    }

    let bytes = read(stream, head_length).await?;
    let head = decode(&bytes).ok_or(UNREADABLE)?;
    Ok((head, body_length))
}

async fn write(stream: &mut SendStream, chunks: &mut [Bytes]) -> Result<(), Error> {
    match stream.write_all_chunks(chunks).await {
        Ok(()) => Ok(()),
        Err(WriteError::ConnectionLost(error)) => Err(lost(error)),
        Err(_) => Err(Error::Garbled("it stopped listening")),
    }
}

impl Channel {
    pub fn new((send, receive): (SendStream, RecvStream), deadline: Duration) -> Channel {
        Channel {
            stream: Stream::Quic(send, receive),
            deadline,
        }
    }

    /// The two ends of a stream within this process.
    pub(crate) fn pair(deadline: Duration) -> [Channel; 2] {
        Pipe::pair().map(|pipe| Channel {
            stream: Stream::Local(pipe),
            deadline,
        })
    }

    pub async fn send(
        &mut self,
        head: &impl Serialize,
        body: impl Into<Bytes>,
    ) -> Result<(), Error> {
        let body = body.into();
        let head = Bytes::from(encode(head, body.len()));
        let send = match &mut self.stream {
            Stream::Quic(send, _) => send,
            Stream::Local(pipe) => {
                // A prover sends large chunks to its store, and gives up on one by itself.
                let deadline = self.deadline.max(proto::limits::COMMIT);
                let head = head.slice(LENGTHS..);
                return within(deadline, pipe.send(Frame { head, body })).await;
            }
        };

        let mut chunks = [head, body];
        let unsent = |chunks: &[Bytes; 2]| chunks[0].len() + chunks[1].len();

        loop {
            // Whatever has been written is taken out of the chunks, even when the deadline ends it.
            let before = unsent(&chunks);
            match within(self.deadline, write(send, &mut chunks)).await {
                Err(Error::Late) if before - unsent(&chunks) >= PROGRESS => {}
                outcome => return outcome,
            }
        }
    }

    /// Says that nothing more will be sent.
    pub fn finish(&mut self) {
        match &mut self.stream {
            // This fails only on a stream that has ended already.
            Stream::Quic(send, _) => drop(send.finish()),
            Stream::Local(pipe) => pipe.finish(),
        }
    }

    /// Reads a head of at most `cap` bytes, and the length of its body.
    pub async fn head<T: DeserializeOwned>(&mut self, cap: usize) -> Result<(T, usize), Error> {
        match &mut self.stream {
            Stream::Quic(_, receive) => within(self.deadline, read_head(receive, cap)).await,
            Stream::Local(pipe) => {
                let (head, length) = within(self.deadline, pipe.head()).await?;
                Ok((decode(&head).ok_or(UNREADABLE)?, length))
            }
        }
    }

    /// Reads a body of `length` bytes, unless that is more than `cap`.
    pub async fn body(&mut self, length: usize, cap: usize) -> Result<Vec<u8>, Error> {
        if length > cap {
            return Err(Error::Garbled("a message was too long"));
        }

        let receive = match &mut self.stream {
            Stream::Quic(_, receive) => receive,
            Stream::Local(pipe) => return Ok(pipe.body()),
        };

        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let goal = length.min(bytes.len() + PROGRESS);
            within(self.deadline, read_up_to(receive, &mut bytes, goal)).await?;
        }
        Ok(bytes)
    }

    /// On a finished stream: waits until the peer has all of it, or until the link hardly moves. A send
    /// ends as soon as its bytes are buffered, which on a slow link is long before.
    pub(crate) async fn await_delivery(&mut self, connection: &Connection) {
        let Stream::Quic(send, _) = &self.stream else {
            return;
        };
        let delivered = || {
            let stats = connection.stats();
            stats.udp_tx.bytes.saturating_sub(stats.path.lost_bytes)
        };

        loop {
            let before = delivered();
            let has_ended = tokio::time::timeout(self.deadline, send.stopped())
                .await
                .is_ok();
            if has_ended || delivered().saturating_sub(before) < PROGRESS as u64 {
                return;
            }
        }
    }

    /// Waits until the peer gives up on the stream.
    pub async fn abandoned(&mut self) -> Error {
        match &self.stream {
            Stream::Quic(send, _) => drop(send.stopped().await),
            Stream::Local(pipe) => pipe.abandoned().await,
        }
        Error::Late
    }

    /// Takes the end of the stream if it has come, which spares the peer a request to stop.
    pub fn drain(&mut self) {
        if let Stream::Quic(_, receive) = &mut self.stream {
            let _ = receive.read(&mut [0]).now_or_never();
        }
    }
}
