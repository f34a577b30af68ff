//! The frames of one upload.

use std::sync::Arc;

use wire::{Channel, Client, Error, Mirror, Reply, Request, Target, limits};

use super::remote::{BULK, NodeResult, Remote, UNEXPECTED, done, unless_unknown};

/// An upload that the node has accepted.
pub(crate) struct Uploading {
    client: Arc<Client>,
    channel: Channel,
}

impl Remote {
    /// With a `mirror`, the data is on the node already.
    pub(crate) async fn upload(
        &self,
        target: Target,
        mirror: Option<&Mirror>,
    ) -> NodeResult<Uploading> {
        let request = match mirror {
            Some(_) => Request::Adopt(target),
            None => Request::Upload(target),
        };
        self.begin(request, mirror).await
    }

    /// The same for an upload that the node is to keep if it breaks off. `None` from a node that
    /// cannot, or that has finished this replica.
    pub(crate) async fn resume(
        &self,
        target: Target,
        mirror: Option<&Mirror>,
    ) -> NodeResult<Option<Uploading>> {
        unless_unknown(self.begin(Request::Resume(target), mirror).await)
    }

    pub(super) async fn begin(
        &self,
        request: Request,
        mirror: Option<&Mirror>,
    ) -> NodeResult<Uploading> {
        let body = mirror.map(Mirror::to_bytes).unwrap_or_default();
        let (mut channel, reply, body) = self
            .client
            .open(&request, body.into(), self.deadline, 0)
            .await?;
        done((reply, body))?;

        channel.deadline *= BULK;
        Ok(Uploading {
            client: self.client.clone(),
            channel,
        })
    }
}

impl Uploading {
    /// The digests of the next parcels that the node has kept.
    pub(crate) async fn prove_held(&mut self, nonce: [u8; 32]) -> NodeResult<Vec<[u8; 32]>> {
        self.send_frame(Request::ProveHeld { nonce }, Vec::new())
            .await?;
        match self.channel.reply(0).await? {
            (Reply::Digests(digests), _) => Ok(digests),
            _ => Err(UNEXPECTED),
        }
    }

    pub(crate) async fn go_on(&mut self, from: u32) -> NodeResult<()> {
        self.send_frame(Request::GoOn { from }, Vec::new()).await
    }

    pub(crate) async fn send(&mut self, parcel: Vec<u8>) -> NodeResult<()> {
        self.send_frame(Request::Parcel, parcel).await
    }

    async fn send_frame(&mut self, request: Request, body: Vec<u8>) -> NodeResult<()> {
        match self.channel.send(&request, body).await {
            // A node that stopped listening has usually said why.
            Err(error @ Error::Garbled(_)) => {
                Err(self.channel.reply(0).await.err().unwrap_or(error))
            }
            outcome => outcome,
        }
    }

    /// Returns once the node has made the replica durable.
    pub(crate) async fn commit(mut self, manifest: Vec<u8>) -> NodeResult<()> {
        let sent = self.channel.send(&Request::Commit, manifest).await;
        self.channel.finish();

        if !matches!(sent, Err(Error::Late)) {
            self.client.await_delivery(&mut self.channel).await;
            self.channel.deadline *= limits::COMMIT_DEADLINES;
            done(self.channel.reply(0).await?)?;
        }
        sent
    }
}
