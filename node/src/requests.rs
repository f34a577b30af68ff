//! Serves the requests of one connection.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;
use por::Challenge;
use quinn::Connection;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::timeout;
use wire::{
    Channel, Denial, Error, Farewell, GuestRequest, PeerId, Reason, Reply, Request, Target, limits,
};

use crate::calls::call_store;
use crate::challenges::Challenges;
use crate::disk::Disk;
use crate::drill::Drill;
use crate::guests::Guests;
use crate::stats::Stats;
use crate::store::{IfBroken, Store};
use crate::transfer::Transfer;

/// For a request to arrive, and for a short reply to leave.
const REQUEST_DEADLINE: Duration = Duration::from_secs(30);
/// A guest that asks nothing for this long gives up its place.
const GUEST_IDLE: Duration = Duration::from_secs(10);
/// For one parcel. An owner with a tight bandwidth limit pauses between them.
const PARCEL_DEADLINE: Duration = Duration::from_secs(300);
/// Connections that may have wide windows at once, which bounds what QUIC buffers.
const WIDE_CONNECTIONS: usize = 4;
/// A connection that has asked this often may open all the streams that the protocol allows.
const ACTIVE_REQUESTS: u64 = 32;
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
    /// With so many bytes of `memory` for the sets of blocks that an extraction asks about again.
    pub(crate) fn new(disk: Disk, drill: Drill, guests: Guests, memory: usize) -> Shared {
        Shared {
            disk,
            drill: RwLock::new(Arc::new(drill)),
            stats: Stats::default(),
            guests,
            memory: Arc::new(Semaphore::new(memory)),
            wide: Arc::new(Semaphore::new(WIDE_CONNECTIONS)),
        }
    }

    pub(crate) fn turn_away(&self, caller: PeerId, connection: &Connection) {
        if connection.close_reason().is_some() {
            return;
        }

        // Ever fewer are logged, so that strangers cannot fill the log.
        let count = self.stats.strangers.fetch_add(1, Relaxed) + 1;
        if count < 16 || count.is_power_of_two() {
            let from = connection.remote_address();
            tracing::warn!(key = %caller, %from, count, "refused a key that is not on the list");
        }

        Farewell::NotAllowed.close(connection);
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

impl Allowance {
    fn start_transfer(&self) -> Result<SemaphorePermit<'_>, Error> {
        self.transfers.try_acquire().map_err(|_| {
            let denial = Denial::new(Reason::Busy, "this owner has too many transfers going");
            Error::Denied(denial)
        })
    }
}

pub(crate) struct Session {
    shared: Arc<Shared>,
    allowance: Arc<Allowance>,
    caller: PeerId,
    /// Whether the caller is an owner on the list.
    listed: bool,
    /// `None` within the owner's own process.
    connection: Option<Connection>,
    challenges: Challenges,
    requests: AtomicU64,
    wide: OnceLock<OwnedSemaphorePermit>,
}

impl Session {
    pub(crate) fn new(
        shared: Arc<Shared>,
        allowance: Option<Arc<Allowance>>,
        caller: PeerId,
        connection: Option<Connection>,
    ) -> Session {
        Session {
            challenges: Challenges::new(shared.memory.clone()),
            shared,
            listed: allowance.is_some(),
            allowance: allowance.unwrap_or_default(),
            caller,
            connection,
            requests: AtomicU64::new(0),
            wide: OnceLock::new(),
        }
    }

    /// A caller without an `allowance` is not on the list, and is served only as a guest.
    pub(crate) async fn run(
        shared: Arc<Shared>,
        allowance: Option<Arc<Allowance>>,
        caller: PeerId,
        connection: Connection,
    ) {
        let session = Arc::new(Session::new(
            shared,
            allowance,
            caller,
            Some(connection.clone()),
        ));

        let idle_timeout = if session.listed {
            Duration::MAX
        } else {
            GUEST_IDLE
        };
        while let Ok(Ok(streams)) = timeout(idle_timeout, connection.accept_bi()).await {
            // Past the allowance, further requests wait in the owner's own buffers.
            let permit = session.allowance.requests.clone().acquire_owned().await;
            session.count_request(&connection);

            let session = session.clone();
            tokio::spawn(async move {
                session.serve(Channel::new(streams, REQUEST_DEADLINE)).await;
                drop(permit);
            });
        }
    }

    fn count_request(&self, connection: &Connection) {
        let earlier = self.requests.fetch_add(1, Relaxed);
        if !self.listed {
            return;
        }

        if earlier == ACTIVE_REQUESTS {
            connection.set_max_concurrent_bi_streams(limits::STREAMS.into());
        } else if earlier == BUSY_REQUESTS {
            self.widen();
        }
    }

    fn widen(&self) {
        if let Some(connection) = &self.connection
            && self.wide.get().is_none()
            && let Ok(permit) = self.shared.wide.clone().try_acquire_owned()
            && self.wide.set(permit).is_ok()
        {
            connection.set_receive_window(limits::WIDE_WINDOW.into());
            connection.set_send_window(limits::WIDE_WINDOW.into());
        }
    }

    pub(crate) async fn serve(&self, mut channel: Channel) {
        match self.dispatch(&mut channel).await {
            Err(Error::Denied(denial)) => self.deny(&mut channel, denial).await,
            Err(Error::Garbled(what)) => {
                let denial = Denial::new(Reason::Invalid, what);
                self.deny(&mut channel, denial).await;
            }
            _ => {}
        }

        channel.drain();
    }

    async fn deny(&self, channel: &mut Channel, denial: Denial) {
        self.shared.stats.denials.fetch_add(1, Relaxed);
        tracing::debug!(caller = %self.caller, "told a caller that this node {denial}");

        // If this fails, nobody is left to tell.
        let _ = channel.send(&Reply::Denied(denial), Vec::new()).await;
    }

    /// The owner in whose namespace a request is served, and what is asked there.
    async fn authorize(
        &self,
        request: Request,
        body_length: usize,
    ) -> Result<(PeerId, Request), Error> {
        let Request::AsGuest { pass, request } = request else {
            if !self.listed {
                return Err(self.turn_away());
            }
            return Ok((self.caller, request));
        };

        let guests = &self.shared.guests;
        if body_length > 0 || !guests.accepts(&pass, self.caller) {
            return Err(self.turn_away());
        }

        guests
            .wait_for_turn(&pass, &request)
            .await
            .map_err(Error::Denied)?;
        Ok((pass.terms.owner, owner_request(request, pass.terms.target)))
    }

    fn turn_away(&self) -> Error {
        if let Some(connection) = &self.connection {
            self.shared.turn_away(self.caller, connection);
        }
        Error::NotAllowed
    }

    async fn dispatch(&self, channel: &mut Channel) -> Result<(), Error> {
        let (request, length) = channel.head(limits::REQUEST_HEAD).await?;
        let (owner, request) = self.authorize(request, length).await?;
        let drill = self.shared.drill.read().clone();

        if let Request::Challenge { target, challenge } = &request {
            return self
                .answer(channel, &drill, owner, *target, challenge)
                .await;
        }

        let _permit = if length > 0 || moves_data(&request) {
            Some(self.allowance.start_transfer()?)
        } else {
            None
        };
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
            Request::Upload(target) => {
                self.transfer(channel)
                    .upload(target, None, IfBroken::Remove)
                    .await
            }
            Request::Adopt(target) => {
                self.transfer(channel)
                    .upload(target, Some(body), IfBroken::Remove)
                    .await
            }
            Request::Resume(target) => {
                let mirror = (!body.is_empty()).then_some(body);
                self.transfer(channel)
                    .upload(target, mirror, IfBroken::Keep)
                    .await
            }
            Request::ReadFile { .. } if drill.refuses_downloads() => {
                Err(Error::Denied(Reason::Refused.into()))
            }
            Request::ReadFile {
                file,
                offset,
                length,
            } => self.transfer(channel).read_file(file, offset, length).await,
            Request::WriteFile {
                file,
                length,
                mode,
                if_present,
            } => {
                let begin = move |store: &Store| store.create_file(&file, length, mode, if_present);
                self.transfer(channel).receive(begin).await
            }
            Request::PutAside {
                replica,
                offset,
                length,
            } => {
                let begin = move |store: &Store| store.put_aside(owner, replica, offset, length);
                self.transfer(channel).receive(begin).await
            }
            request => self.serve_simple(channel, owner, request, body).await,
        }
    }

    async fn answer(
        &self,
        channel: &mut Channel,
        drill: &Drill,
        owner: PeerId,
        target: Target,
        challenge: &Challenge,
    ) -> Result<(), Error> {
        let Shared { disk, stats, .. } = &*self.shared;
        let honest = self
            .challenges
            .answer(disk, owner, target, challenge)
            .await
            .map_err(Error::Denied)?;

        let answer = match drill.apply(challenge, honest).await {
            Some(answer) => answer.map_err(Error::Denied)?,
            None => return Err(channel.abandoned().await),
        };

        stats.challenges.fetch_add(1, Relaxed);
        stats.bytes_sent.fetch_add(answer.len() as u64, Relaxed);
        channel.send(&Reply::Done, answer).await
    }

    async fn serve_simple(
        &self,
        channel: &mut Channel,
        owner: PeerId,
        request: Request,
        body: Vec<u8>,
    ) -> Result<(), Error> {
        let disk = &self.shared.disk;
        let writes = !body.is_empty()
            || matches!(
                request,
                Request::Delete { .. }
                    | Request::Discard { .. }
                    | Request::SetAside { .. }
                    | Request::Checkup
            );
        let deadline = if writes { limits::COMMIT } else { disk.timeout };

        let response = disk
            .run_within(deadline, move |store| {
                call_store(store, owner, request, &body)
            })
            .await
            .map_err(Error::Denied)?;
        channel.send(&response.reply, response.body).await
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

/// The request that the owner would send for what a guest asks.
fn owner_request(request: GuestRequest, target: Target) -> Request {
    match request {
        GuestRequest::Challenge(challenge) => Request::Challenge { target, challenge },
        GuestRequest::ProveManifest { nonce } => Request::ProveManifest {
            replica: target.replica,
            nonce,
        },
    }
}

/// Whether a request may hold a large body in memory, even if it comes with none.
fn moves_data(request: &Request) -> bool {
    matches!(
        request,
        Request::Upload(_)
            | Request::Resume(_)
            | Request::Read { .. }
            | Request::Manifest { .. }
            | Request::Inspect { .. }
            | Request::Record { .. }
            | Request::MirrorFiles { .. }
            | Request::ListFolder { .. }
            | Request::ReadFile { .. }
            | Request::WriteFile { .. }
            | Request::Makeup { .. }
            | Request::SetAside { .. }
            | Request::PutAside { .. }
    )
}
