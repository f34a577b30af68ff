//! A node as the owner calls it: typed requests, and replies that are checked for form.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use decide::gate::ReplicaPermit;
use por::{Answer, Challenge, Shape};
use serde::de::DeserializeOwned;
use wire::{
    Amiss, Channel, Checkup, Client, Error, FilePage, GuestRequest, Id, Pass, Reason, Reply,
    Request, Target, Traffic, Traits, limits,
};

/// The error is a node's, or the network's.
pub(crate) type NodeResult<T> = std::result::Result<T, Error>;

pub(super) const UNEXPECTED: Error = Error::Garbled("the reply does not fit the request");
/// A node that lists more replicas than this is not believed.
const MOST_REPLICAS: usize = 2_000_000;
/// A parcel, or a challenge among thousands, may take this many deadlines.
pub(super) const BULK: u32 = 4;

pub(crate) struct Remote {
    pub(super) client: Arc<Client>,
    pub(super) deadline: Duration,
    pub(super) passes: Arc<Passes>,
}

/// How long a challenge may take. The node cannot tell which it is.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    Audit,
    /// It shares the link with thousands, or makes the node read many blocks.
    Bulk,
}

/// What a node says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Welcome {
    pub(crate) free_bytes: Option<u64>,
    pub(crate) append_only: bool,
}

/// Where on a node a record lies.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shelf {
    Records,
    /// A node with no shelf for records keeps each as the manifest of a replica with no blocks.
    Replicas,
}

#[derive(Clone, Copy)]
pub(crate) struct Shelved {
    pub(crate) id: Id,
    pub(crate) shelf: Shelf,
}

/// What a third party shows for each replica.
pub(crate) type Passes = HashMap<Id, Pass>;

/// Consecutive blocks as they came from a node.
pub(crate) struct Parcel {
    pub(crate) first: u64,
    pub(crate) bytes: Vec<u8>,
    pub(crate) missing: Vec<bool>,
    /// One more than the number of the newest patch in it.
    pub(crate) patches: u32,
}

/// The parcels of one read, as they arrive.
pub(crate) struct Reading {
    channel: Channel,
    arrived: Option<(Reply, Vec<u8>)>,
    ranges: std::vec::IntoIter<Range<u64>>,
    unit: usize,
}

impl Remote {
    pub(crate) fn traffic(&self) -> Traffic {
        self.client.traffic()
    }

    pub(crate) fn hang_up(&self) {
        self.client.hang_up();
    }

    pub(crate) async fn connect(&self) -> NodeResult<()> {
        self.client.connect().await
    }

    async fn ask(&self, request: Request, cap: usize) -> NodeResult<(Reply, Vec<u8>)> {
        self.client
            .call(&request, Bytes::new(), self.deadline, cap)
            .await
    }

    pub(super) async fn change(&self, request: Request, body: Vec<u8>) -> NodeResult<()> {
        let reply = self
            .client
            .call(&request, body.into(), BULK * self.deadline, 0)
            .await?;
        done(reply)?;
        Ok(())
    }

    pub(crate) async fn hello(&self) -> NodeResult<Welcome> {
        match self.ask(Request::Hello, 0).await? {
            (
                Reply::Welcome {
                    free_bytes,
                    append_only,
                },
                _,
            ) => Ok(Welcome {
                free_bytes,
                append_only,
            }),
            _ => Err(UNEXPECTED),
        }
    }

    pub(crate) async fn traits(&self) -> NodeResult<Traits> {
        self.ask_for(Request::Traits).await
    }

    /// `None` from a node that is too old to know this.
    pub(crate) async fn checkup(&self) -> NodeResult<Option<Checkup>> {
        let reply = self
            .client
            .call(
                &Request::Checkup,
                Bytes::new(),
                BULK * self.deadline,
                limits::BODY,
            )
            .await;
        let Some(reply) = unless_unknown(reply)? else {
            return Ok(None);
        };
        wire::decode(&done(reply)?).map(Some).ok_or(UNEXPECTED)
    }

    /// For a reply whose body is one value.
    pub(super) async fn ask_for<T: DeserializeOwned>(&self, request: Request) -> NodeResult<T> {
        let body = done(self.ask(request, limits::BODY).await?)?;
        wire::decode(&body).ok_or(UNEXPECTED)
    }

    pub(crate) async fn list(&self) -> NodeResult<Vec<Id>> {
        self.pages(|after| Request::List { after }).await
    }

    /// `None` from a node that has no shelf for records.
    pub(crate) async fn records(&self) -> NodeResult<Option<Vec<Id>>> {
        unless_unknown(self.pages(|after| Request::Records { after }).await)
    }

    async fn pages(&self, request: fn(Option<Id>) -> Request) -> NodeResult<Vec<Id>> {
        let mut all: Vec<Id> = Vec::new();
        loop {
            let after = all.last().copied();
            let (Reply::Listing(page), _) = self.ask(request(after), 0).await? else {
                return Err(UNEXPECTED);
            };

            let rising = after.iter().chain(&page).is_sorted_by(|a, b| a < b);
            if !rising || all.len() > MOST_REPLICAS {
                return Err(Error::Garbled("its list of replicas has no end"));
            }

            all.extend(&page);
            if page.len() < limits::PAGE {
                return Ok(all);
            }
        }
    }

    /// An audit's challenge and an extraction's look the same to the node.
    pub(crate) async fn challenge(
        &self,
        target: Target,
        challenge: Challenge,
        patience: Patience,
    ) -> NodeResult<Answer> {
        let deadline = match patience {
            Patience::Audit => self.deadline,
            Patience::Bulk => BULK * self.deadline,
        };
        let cap = challenge.answer_bytes(target.shape);

        let request = match self.passes.get(&target.replica).cloned() {
            Some(pass) => Request::AsGuest {
                pass,
                request: GuestRequest::Challenge(challenge),
            },
            None => Request::Challenge { target, challenge },
        };
        done(
            self.client
                .call(&request, Bytes::new(), deadline, cap)
                .await?,
        )
    }

    pub(crate) async fn manifest(&self, replica: Id, copy: u8) -> NodeResult<Vec<u8>> {
        done(
            self.ask(Request::Manifest { replica, copy }, limits::BODY)
                .await?,
        )
    }

    /// How many copies of exactly this manifest the node proves to have.
    pub(crate) async fn prove_manifest(&self, replica: Id, sealed: &[u8]) -> NodeResult<usize> {
        let nonce = wire::random();
        let expected = blake3::keyed_hash(&nonce, sealed);
        let request = match self.passes.get(&replica).cloned() {
            Some(pass) => Request::AsGuest {
                pass,
                request: GuestRequest::ProveManifest { nonce },
            },
            None => Request::ProveManifest { replica, nonce },
        };

        match self.ask(request, 0).await? {
            (Reply::Digests(digests), _) => {
                Ok(digests.iter().filter(|digest| expected == **digest).count())
            }
            _ => Err(UNEXPECTED),
        }
    }

    pub(crate) async fn add_manifest(&self, replica: Id, sealed: Vec<u8>) -> NodeResult<()> {
        self.change(Request::AddManifest { replica }, sealed).await
    }

    pub(crate) async fn patch(
        &self,
        target: Target,
        blocks: Vec<u32>,
        units: Vec<u8>,
    ) -> NodeResult<()> {
        self.change(Request::Patch { target, blocks }, units).await
    }

    pub(crate) async fn inspect(&self, replica: Id) -> NodeResult<Vec<Amiss>> {
        let body = done(self.ask(Request::Inspect { replica }, limits::BODY).await?)?;
        Amiss::list_from_bytes(&body).ok_or(UNEXPECTED)
    }

    pub(crate) async fn write_back(
        &self,
        replica: Id,
        offset: u64,
        bytes: Vec<u8>,
    ) -> NodeResult<()> {
        self.change(Request::WriteBack { replica, offset }, bytes)
            .await
    }

    /// The next files of a mirror's folder. `None` from a node that cannot list them.
    pub(crate) async fn mirror_files(
        &self,
        replica: Id,
        after: &[u8],
    ) -> NodeResult<Option<FilePage>> {
        let request = Request::MirrorFiles {
            replica,
            after: after.to_vec(),
        };
        let Some(reply) = unless_unknown(self.ask(request, limits::BODY).await)? else {
            return Ok(None);
        };
        FilePage::from_bytes(&done(reply)?)
            .map(Some)
            .ok_or(UNEXPECTED)
    }

    /// The only way to delete a replica.
    pub(crate) async fn delete(&self, permit: &ReplicaPermit) -> NodeResult<()> {
        self.change(
            Request::Delete {
                replica: permit.replica(),
            },
            Vec::new(),
        )
        .await
    }

    /// It never touches a finished replica. A node that is too old to know this keeps nothing.
    pub(crate) async fn discard(&self, replica: Id) -> NodeResult<()> {
        unless_unknown(self.change(Request::Discard { replica }, Vec::new()).await)?;
        Ok(())
    }

    pub(crate) async fn record(&self, record: Id) -> NodeResult<Vec<u8>> {
        done(self.ask(Request::Record { record }, limits::BODY).await?)
    }

    pub(crate) async fn add_record(&self, at: Shelved, sealed: Vec<u8>) -> NodeResult<()> {
        match at.shelf {
            Shelf::Records => {
                self.change(Request::AddRecord { record: at.id }, sealed)
                    .await
            }
            Shelf::Replicas => {
                let shape = Shape {
                    data_blocks: 0,
                    parity_blocks: 0,
                    tag_bytes: 0,
                };
                self.upload(
                    Target {
                        replica: at.id,
                        shape,
                    },
                    None,
                )
                .await?
                .commit(sealed)
                .await
            }
        }
    }

    pub(crate) async fn remove_record(&self, at: Shelved) -> NodeResult<()> {
        let request = match at.shelf {
            Shelf::Records => Request::RemoveRecord { record: at.id },
            Shelf::Replicas => Request::Delete { replica: at.id },
        };
        self.change(request, Vec::new()).await
    }

    /// Each of `ranges` must fit a parcel, and their number a request.
    pub(crate) async fn read(
        &self,
        target: Target,
        ranges: Vec<Range<u64>>,
        patches: u32,
    ) -> NodeResult<Reading> {
        let listed = ranges
            .iter()
            .map(|range| (range.start as u32, (range.end - range.start) as u16))
            .collect();
        let request = Request::Read {
            target,
            ranges: listed,
            patches,
        };
        let (channel, reply, body) = self
            .client
            .open(&request, Bytes::new(), BULK * self.deadline, limits::BODY)
            .await?;

        Ok(Reading {
            channel,
            arrived: Some((reply, body)),
            ranges: ranges.into_iter(),
            unit: target.shape.unit(),
        })
    }
}

/// A node denies a request that it is too old to know as invalid.
pub(super) fn unless_unknown<T>(outcome: NodeResult<T>) -> NodeResult<Option<T>> {
    match outcome {
        Err(error) if error.reason() == Some(Reason::Invalid) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The body of a reply that says `Done`.
pub(super) fn done((reply, body): (Reply, Vec<u8>)) -> NodeResult<Vec<u8>> {
    if reply == Reply::Done {
        Ok(body)
    } else {
        Err(UNEXPECTED)
    }
}

impl Reading {
    pub(crate) async fn next(&mut self) -> NodeResult<Option<Parcel>> {
        let Some(range) = self.ranges.next() else {
            return Ok(None);
        };
        let mut missing = vec![false; (range.end - range.start) as usize];
        let reply = match self.arrived.take() {
            Some(reply) => reply,
            None => self.channel.reply(limits::BODY).await?,
        };

        let (
            Reply::Parcel {
                missing: gaps,
                patches,
            },
            bytes,
        ) = reply
        else {
            return Err(UNEXPECTED);
        };
        if bytes.len() != missing.len() * self.unit {
            return Err(UNEXPECTED);
        }

        for gap in gaps {
            *missing.get_mut(usize::from(gap)).ok_or(UNEXPECTED)? = true;
        }
        Ok(Some(Parcel {
            first: range.start,
            bytes,
            missing,
            patches,
        }))
    }
}
