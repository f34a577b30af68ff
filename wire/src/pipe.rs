//! A stream within one process, between an owner and a prover of its own.

use bytes::Bytes;
use proto::Error;
use tokio::sync::mpsc::{Receiver, Sender, channel};

/// Frames that may wait to be taken, either way.
const DEPTH: usize = 4;

pub(crate) struct Frame {
    /// As on the wire, but without the two lengths.
    pub(crate) head: Bytes,
    pub(crate) body: Bytes,
}

/// One end.
pub(crate) struct Pipe {
    /// `None` once it is finished.
    outgoing: Option<Sender<Frame>>,
    incoming: Receiver<Frame>,
    /// Of the frame whose head was taken last.
    body: Bytes,
}

impl Pipe {
    pub(crate) fn pair() -> [Pipe; 2] {
        let (to_second, from_first) = channel(DEPTH);
        let (to_first, from_second) = channel(DEPTH);

        let end = |outgoing, incoming| Pipe {
            outgoing: Some(outgoing),
            incoming,
            body: Bytes::new(),
        };
        [end(to_second, from_second), end(to_first, from_first)]
    }

    pub(crate) async fn send(&mut self, frame: Frame) -> Result<(), Error> {
        let stopped = || Error::Garbled("it stopped listening");
        let outgoing = self.outgoing.as_ref().ok_or_else(stopped)?;
        outgoing.send(frame).await.map_err(|_| stopped())
    }

    pub(crate) fn finish(&mut self) {
        self.outgoing = None;
    }

    /// Gives the next head, and the length of its body.
    pub(crate) async fn head(&mut self) -> Result<(Bytes, usize), Error> {
        let frame = self.incoming.recv().await;
        let Frame { head, body } =
            frame.ok_or_else(|| Error::Unreachable("the request was given up".into()))?;

        self.body = body;
        Ok((head, self.body.len()))
    }

    pub(crate) fn body(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.body).into()
    }

    /// Waits until the other end is dropped.
    pub(crate) async fn abandoned(&self) {
        if let Some(outgoing) = &self.outgoing {
            outgoing.closed().await;
        }
    }
}
