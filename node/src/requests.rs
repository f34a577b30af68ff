//! Serves the requests of one connection.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wire::{
    Channel, Denial, Error, Farewell, GuestRequest, PeerId, Reason, Reply, Request, limits,
};

use crate::challenges::{Challenges, NODE_MEMORY};
use crate::disk::Disk;
use crate::drill::Drill;
use crate::guests::Guests;
use crate::stats::Stats;
use crate::store::Store;
use crate::transfer::Transfer;

/// For a request to arrive, and for a short reply to leave.
const REQUEST_DEADLINE: Duration = Duration::from_secs(30);
/// A guest that asks nothing for this long gives up its place.
const GUEST_IDLE: Duration = Duration::from_secs(10);
/// For one parcel. An owner with a tight bandwidth limit pauses between them.
const PARCEL_DEADLINE: Duration = Duration::from_secs(300);
/// Connections that may have wide windows at once, which bounds what QUIC buffers.
const WIDE_CONNECTIONS: usize = 4;
/// A connection that has asked this often is extracting, and needs a wide window too.
const BUSY_REQUESTS: u64 = 512;

/// What all connections share.
pub(crate) struct Shared {
    pub(crate) disk: Disk,
    pub(crate) drill: RwLock<Arc<Drill>>,
    pub(crate) stats: Stats,
    pub(crate) guests: Guests,
    memory: Arc<Semaphore>,
    wide: Arc<Semaphore>,
}

impl Shared {
    pub(crate) fn turn_away(&self, caller: PeerId, connection: &Connection) {
        if connection.close_reason().is_none() {
            // Ever fewer are logged, so that strangers cannot fill the log.
            let count = self.stats.strangers.fetch_add(1, Relaxed) + 1;
            if count < 16 || count.is_power_of_two() {
                tracing::warn!(key = %caller, from = %connection.remote_address(), count, "refused a key that is not on the list");
            }
            Farewell::NotAllowed.close(connection);
        }
    }

    pub(crate) fn new(disk: Disk, drill: Drill, guests: Guests) -> Shared {
        let (memory, wide) = (
            Arc::new(Semaphore::new(NODE_MEMORY)),
            Arc::new(Semaphore::new(WIDE_CONNECTIONS)),
        );
        Shared {
            disk,
            drill: RwLock::new(Arc::new(drill)),
            stats: Stats::default(),
            guests,
            memory,
            wide,
        }
    }
}

/// What one owner may have at once, so that none can crowd out another.
pub(crate) struct Allowance {
    pub(crate) connections: Semaphore,
    requests: Arc<Semaphore>,
    /// Requests that hold a body in memory.
    transfers: Semaphore,
}

impl Default for Allowance {
    fn default() -> Allowance {
        let requests = Arc::new(Semaphore::new(2 * limits::STREAMS as usize));
        Allowance {
            connections: Semaphore::new(32),
            requests,
            transfers: Semaphore::new(32),
        }
    }
}

pub(crate) struct Session {
    shared: Arc<Shared>,
    allowance: Arc<Allowance>,
    caller: PeerId,
    /// Whether the caller is an owner on the list.
    listed: bool,
    connection: Connection,
    challenges: Challenges,
    requests: AtomicU64,
    wide: OnceLock<OwnedSemaphorePermit>,
}

impl Session {
    /// A caller without an `allowance` is not on the list, and is served only as a guest.
    pub(crate) async fn run(
        shared: Arc<Shared>,
        allowance: Option<Arc<Allowance>>,
        caller: PeerId,
        connection: Connection,
    ) {
        let (listed, allowance) = (allowance.is_some(), allowance.unwrap_or_default());
        let challenges = Challenges::new(shared.memory.clone());
        let (requests, wide) = Default::default();
        let session = Arc::new(Session {
            shared,
            allowance,
            caller,
            listed,
            connection,
            challenges,
            requests,
            wide,
        });
        let patience = if listed { Duration::MAX } else { GUEST_IDLE };
        while let Ok(Ok(streams)) =
            tokio::time::timeout(patience, session.connection.accept_bi()).await
        {
            // Past the allowance, further requests wait in the owner's own buffers.
            let permit = session.allowance.requests.clone().acquire_owned().await;
            match session.requests.fetch_add(1, Relaxed) {
                _ if !listed => {}
                32 => session
                    .connection
                    .set_max_concurrent_bi_streams(limits::STREAMS.into()),
                BUSY_REQUESTS => session.widen(),
                _ => {}
            }
            let session = session.clone();
            tokio::spawn(async move { (session.serve(streams).await, permit) });
        }
    }

    fn widen(&self) {
        if self.wide.get().is_none()
            && let Ok(permit) = self.shared.wide.clone().try_acquire_owned()
            && self.wide.set(permit).is_ok()
        {
            self.connection
                .set_receive_window(limits::WIDE_WINDOW.into());
            self.connection.set_send_window(limits::WIDE_WINDOW.into());
        }
    }

    async fn serve(&self, streams: (SendStream, RecvStream)) {
        let mut channel = Channel::new(streams, REQUEST_DEADLINE);
        let denial = match self.dispatch(&mut channel).await {
            Err(Error::Denied(denial)) => denial,
            Err(Error::Garbled(what)) => Denial::new(Reason::Invalid, what),
            _ => return channel.drain(),
        };
        self.shared.stats.denials.fetch_add(1, Relaxed);
        tracing::debug!(caller = %self.caller, "told a caller that this node {denial}");
        // If this fails, nobody is left to tell.
        let _ = channel.send(&Reply::Denied(denial), Vec::new()).await;
        channel.drain();
    }

    /// The owner in whose namespace a request is served, and what is asked there.
    async fn authorize(&self, request: Request, body: usize) -> Result<(PeerId, Request), Error> {
        match request {
            Request::AsGuest { pass, request }
                if body == 0 && self.shared.guests.accepts(&pass, self.caller) =>
            {
                self.shared
                    .guests
                    .turn(&pass, &request)
                    .await
                    .map_err(Error::Denied)?;
                let target = pass.terms.target;
                Ok((
                    pass.terms.owner,
                    match request {
                        GuestRequest::Challenge(challenge) => {
                            Request::Challenge { target, challenge }
                        }
                        GuestRequest::ProveManifest { nonce } => Request::ProveManifest {
                            replica: target.replica,
                            nonce,
                        },
                    },
                ))
            }
            request if self.listed && !matches!(request, Request::AsGuest { .. }) => {
                Ok((self.caller, request))
            }
            _ => {
                self.shared.turn_away(self.caller, &self.connection);
                Err(Error::NotAllowed)
            }
        }
    }

    async fn dispatch(&self, channel: &mut Channel) -> Result<(), Error> {
        let (request, length) = channel.head(limits::REQUEST_HEAD).await?;
        let (Shared { disk, stats, .. }, (owner, request)) =
            (&*self.shared, self.authorize(request, length).await?);
        let drill = self.shared.drill.read().clone();
        if let Request::Challenge { target, challenge } = &request {
            let answer = self
                .challenges
                .answer(disk, owner, *target, challenge)
                .await
                .map_err(Error::Denied)?;
            let answer = match drill.apply(challenge, answer).await {
                Some(answer) => answer.map_err(Error::Denied)?,
                None => return Err(channel.abandoned().await),
            };
            stats.challenges.fetch_add(1, Relaxed);
            stats.bytes_sent.fetch_add(answer.len() as u64, Relaxed);
            return channel.send(&Reply::Done, answer).await;
        }
        let heavy = length > 0
            || matches!(
                request,
                Request::Upload(_)
                    | Request::Read { .. }
                    | Request::Manifest { .. }
                    | Request::Inspect { .. }
                    | Request::Record { .. }
                    | Request::MirrorFiles { .. }
            );
        let _transfer = heavy
            .then(|| self.allowance.transfers.try_acquire())
            .transpose()
            .map_err(|_| {
                Error::Denied(Denial::new(
                    Reason::Busy,
                    "this owner has too many transfers going",
                ))
            })?;
        let body = channel.body(length, limits::BODY).await?;
        match request {
            Request::Read { .. } if drill.refuses_downloads() => {
                Err(Error::Denied(Reason::Refused.into()))
            }
            Request::Read {
                target,
                ranges,
                patches,
            } => self.transfer(channel).read(target, ranges, patches).await,
            Request::Upload(target) => self.transfer(channel).upload(target, None).await,
            Request::Adopt(target) => self.transfer(channel).upload(target, Some(body)).await,
            request => {
                let writes = length > 0 || matches!(request, Request::Delete { .. });
                let patience = if writes {
                    limits::COMMIT
                } else {
                    disk.patience
                };
                let outcome = disk
                    .run_within(patience, move |store| simple(store, owner, request, &body))
                    .await;
                let (reply, body) = outcome.map_err(Error::Denied)?;
                channel.send(&reply, body).await
            }
        }
    }

    fn transfer<'a>(&'a self, channel: &'a mut Channel) -> Transfer<'a> {
        self.widen();
        channel.deadline = PARCEL_DEADLINE;
        Transfer {
            disk: &self.shared.disk,
            stats: &self.shared.stats,
            owner: self.caller,
            channel,
        }
    }
}

/// The requests that are one call to the store.
fn simple(
    store: &Store,
    owner: PeerId,
    request: Request,
    body: &[u8],
) -> Result<(Reply, Vec<u8>), Denial> {
    let reply = match request {
        Request::Hello => Reply::Welcome {
            free_bytes: store.free_bytes()?,
            append_only: store.append_only(),
        },
        Request::List { after } => Reply::Listing(store.list(owner, after)?),
        Request::Manifest { replica, copy } => {
            return Ok((Reply::Done, store.manifest(owner, replica, copy)?));
        }
        Request::ProveManifest { replica, nonce } => {
            Reply::Digests(store.manifest_digests(owner, replica, &nonce)?)
        }
        Request::AddManifest { replica } => store
            .add_manifest(owner, replica, body)
            .map(|()| Reply::Done)?,
        Request::Patch { target, blocks } => store
            .patch(owner, target, &blocks, body)
            .map(|()| Reply::Done)?,
        Request::Inspect { replica } => return Ok((Reply::Done, store.inspect(owner, replica)?)),
        Request::WriteBack { replica, offset } => store
            .write_back(owner, replica, offset, body)
            .map(|()| Reply::Done)?,
        Request::Delete { replica } => {
            store.delete(owner, replica)?;
            tracing::info!(%owner, %replica, "deleted a replica");
            Reply::Done
        }
        Request::Records { after } => Reply::Listing(store.records(owner, after)?),
        Request::Record { record } => return Ok((Reply::Done, store.record(owner, record)?)),
        Request::AddRecord { record } => {
            store.add_record(owner, record, body)?;
            Reply::Done
        }
        Request::RemoveRecord { record } => {
            store.remove_record(owner, record)?;
            Reply::Done
        }
        Request::MirrorFiles { replica, after } => {
            return Ok((Reply::Done, store.mirror_files(owner, replica, &after)?));
        }
        _ => {
            return Err(Denial::new(
                Reason::Invalid,
                "that message cannot begin a request",
            ));
        }
    };
    Ok((reply, Vec::new()))
}
