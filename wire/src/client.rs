//! The owner's end: connects when needed, and counts its traffic.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use proto::{Error, Export, Identity, PeerId, Reply, Request, Ticket, limits};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};
use rustls::sign::CertifiedKey;
use tokio::sync::watch;

use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::frame::{Channel, lost, within};
use crate::local::{Prover, Stores};
use crate::quic::Farewell;
use crate::tls::KeyCheck;
use crate::traffic::Traffic;
use crate::{quic, tls};

/// Of those that a host name resolves to.
const MAX_ADDRESSES: usize = 8;

fn traffic_of(connection: &Connection) -> Traffic {
    let stats = connection.stats();
    Traffic {
        sent: stats.udp_tx.bytes,
        received: stats.udp_rx.bytes,
    }
}

fn unreachable(cause: impl std::fmt::Display) -> Error {
    Error::Unreachable(cause.to_string())
}

async fn resolve(name: &str) -> Result<Vec<SocketAddr>, Error> {
    match timeout(limits::CONNECT, tokio::net::lookup_host(name)).await {
        Ok(Ok(addresses)) => Ok(addresses.take(MAX_ADDRESSES).collect()),
        Ok(Err(error)) => Err(unreachable(format!("cannot resolve {name}: {error}"))),
        Err(_) => Err(unreachable(format!("resolving {name} took too long"))),
    }
}

/// The error for a host that answered on none of its addresses, with what happened on each.
fn none_answered(name: &str, failures: &[String]) -> Error {
    let failures = failures.join(", ");
    if name.parse::<SocketAddr>().is_ok() {
        unreachable(format!("tried {failures}"))
    } else {
        unreachable(format!("tried {name} as {failures}"))
    }
}

/// One identity's sockets, shared by its connections to all nodes.
pub struct Dialer {
    credentials: Result<Arc<CertifiedKey>, rustls::Error>,
    /// QUIC is driven here, whichever thread asks.
    runtime: Handle,
    handshake_timeout: Duration,
    /// For IPv4 and for IPv6.
    endpoints: Mutex<[Option<Endpoint>; 2]>,
    id: PeerId,
    stores: OnceLock<Arc<dyn Stores>>,
    /// Ends the work of local provers.
    closed: watch::Sender<bool>,
}

impl Dialer {
    /// A handshake may take `deadline`, or the protocol's own limit if that is less.
    pub fn new(identity: &Identity, runtime: Handle, deadline: Duration) -> Dialer {
        Dialer {
            credentials: tls::credentials(identity),
            runtime,
            handshake_timeout: deadline.min(limits::CONNECT),
            endpoints: Mutex::default(),
            id: identity.id(),
            stores: OnceLock::new(),
            closed: watch::Sender::new(false),
        }
    }

    /// Without this, no address that is a place can be reached.
    pub fn attach(&self, stores: Arc<dyn Stores>) {
        let _ = self.stores.set(stores);
    }

    fn config(
        &self,
        address: SocketAddr,
        check: Arc<KeyCheck>,
        window: u32,
    ) -> Result<quinn::ClientConfig, Error> {
        let credentials = self.credentials.clone().map_err(unreachable)?;
        let tls = tls::client(credentials, check).map_err(unreachable)?;
        let crypto = QuicClientConfig::try_from(tls).map_err(unreachable)?;

        let mut transport = quic::transport(window, 0, Some(address));
        transport.keep_alive_interval(Some(limits::KEEP_ALIVE));

        let mut config = quinn::ClientConfig::new(Arc::new(crypto));
        config.transport_config(Arc::new(transport));
        Ok(config)
    }

    /// The endpoint for the family of `address`, made when it is first needed.
    fn endpoint(&self, address: SocketAddr) -> Result<Endpoint, Error> {
        let mut endpoints = self.endpoints.lock();
        let slot = &mut endpoints[usize::from(address.is_ipv6())];
        if let Some(endpoint) = slot {
            return Ok(endpoint.clone());
        }

        let any = if address.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        let local = SocketAddr::new(any, 0);
        let endpoint = quic::endpoint(local, Default::default(), None).map_err(unreachable)?;

        *slot = Some(endpoint.clone());
        Ok(endpoint)
    }

    fn start(
        &self,
        address: SocketAddr,
        check: Arc<KeyCheck>,
        window: u32,
    ) -> Result<quinn::Connecting, Error> {
        let config = self.config(address, check, window)?;

        let _runtime = self.runtime.enter();
        self.endpoint(address)?
            .connect_with(config, address, "holdfast")
            .map_err(unreachable)
    }

    async fn handshake(
        &self,
        address: SocketAddr,
        check: Arc<KeyCheck>,
        window: u32,
    ) -> Result<Connection, Error> {
        let connecting = self.start(address, check, window)?;

        let limit = self.handshake_timeout;
        match timeout(limit, connecting).await {
            Ok(outcome) => outcome.map_err(lost),
            Err(_) => Err(unreachable(format!("no answer in {limit:?}"))),
        }
    }

    /// Resolves the ticket's host anew, and tries its addresses side by side.
    pub async fn dial(&self, ticket: &Ticket) -> Result<Connection, Error> {
        self.dial_with(ticket, limits::WIDE_WINDOW).await
    }

    /// At most `window` bytes are in flight, either way.
    async fn dial_with(&self, ticket: &Ticket, window: u32) -> Result<Connection, Error> {
        if ticket.address.is_a_place() {
            return Err(unreachable(
                "it is a store with no node, which only its owner can reach",
            ));
        }

        let name = ticket.address.as_str();
        let addresses = resolve(name).await?;
        let check = Arc::new(KeyCheck {
            pinned: Some(ticket.node),
            ..Default::default()
        });

        let mut attempts = FuturesUnordered::new();
        for address in addresses {
            let handshake = self.handshake(address, check.clone(), window);
            attempts.push(async move { (address, handshake.await) });
        }

        let mut failures = Vec::new();
        while let Some((address, outcome)) = attempts.next().await {
            match outcome {
                Ok(connection) => return Ok(connection),
                Err(Error::Unreachable(cause)) => failures.push(format!("UDP {address}: {cause}")),
                Err(other) => return Err(other),
            }
        }

        match check.impostor.get() {
            Some(&impostor) => Err(Error::WrongIdentity(impostor)),
            None => Err(none_answered(name, &failures)),
        }
    }

    /// Tells every node that this process is leaving.
    pub fn close(&self) {
        self.closed.send_replace(true);

        let endpoints = self.endpoints.lock();
        for endpoint in endpoints.iter().flatten() {
            endpoint.close(Farewell::Done.code(), b"");
        }
    }
}

#[derive(Default)]
struct Link {
    connection: Option<Connection>,
    /// Of the connections before this one.
    earlier: Traffic,
    /// How many of those were closed for too many gaps.
    overflows: u32,
}

/// quinn closes a connection when a stream has over 1,024 gaps, as after a burst into a deep queue. It
/// gives that no code of its own.
fn has_overflowed(connection: &Connection) -> bool {
    let code = match connection.close_reason() {
        Some(ConnectionError::TransportError(error)) => error.code,
        Some(ConnectionError::ConnectionClosed(close)) => close.error_code,
        _ => return false,
    };
    code == TransportErrorCode::INTERNAL_ERROR
}

impl Link {
    /// A quarter as wide after each overflow, down to one that cannot hold so many gaps.
    fn window(&self) -> u32 {
        (limits::WIDE_WINDOW >> (2 * self.overflows.min(2))).max(limits::NARROW_WINDOW)
    }

    fn traffic(&self) -> Traffic {
        match &self.connection {
            Some(connection) => self.earlier.plus(traffic_of(connection)),
            None => self.earlier,
        }
    }
}

struct FailedDial {
    at: Instant,
    error: Error,
}

/// The way to one node.
pub struct Client {
    dialer: Arc<Dialer>,
    ticket: Ticket,
    /// If the address is a place.
    prover: Option<Arc<dyn Prover>>,
    link: Mutex<Link>,
    /// Held while dialling. Those who waited for a dial that failed share its error.
    dialling: tokio::sync::Mutex<Option<FailedDial>>,
}

impl Client {
    pub fn new(dialer: Arc<Dialer>, ticket: Ticket) -> Client {
        Client::with_exports(dialer, ticket, &[])
    }

    /// A node has exports of its own. These are for a store with no node.
    pub fn with_exports(dialer: Arc<Dialer>, ticket: Ticket, exports: &[Export]) -> Client {
        let stores = dialer.stores.get().filter(|_| ticket.address.is_a_place());
        Client {
            prover: stores.map(|stores| stores.prover(&ticket, exports, dialer.id)),
            dialer,
            ticket,
            link: Mutex::default(),
            dialling: Default::default(),
        }
    }

    pub fn ticket(&self) -> &Ticket {
        &self.ticket
    }

    pub fn traffic(&self) -> Traffic {
        match &self.prover {
            Some(prover) => prover.traffic(),
            None => self.link.lock().traffic(),
        }
    }

    /// Lets the connection close once the requests on it have ended.
    pub fn hang_up(&self) {
        let mut link = self.link.lock();
        link.earlier = link.traffic();
        if link
            .connection
            .take()
            .is_some_and(|connection| has_overflowed(&connection))
        {
            link.overflows += 1;
        }
    }

    pub fn is_connected(&self) -> bool {
        self.live().is_some()
    }

    fn live(&self) -> Option<Connection> {
        let link = self.link.lock();
        let connection = link.connection.clone()?;
        connection.close_reason().is_none().then_some(connection)
    }

    /// Connects, unless that is done. A node that does not list this owner says so only later.
    pub async fn connect(&self) -> Result<(), Error> {
        if self.prover.is_none() {
            self.connection().await?;
        }
        Ok(())
    }

    async fn connection(&self) -> Result<Connection, Error> {
        if let Some(connection) = self.live() {
            return Ok(connection);
        }

        let asked = Instant::now();
        let mut last_failure = self.dialling.lock().await;
        if let Some(connection) = self.live() {
            return Ok(connection);
        }
        if let Some(failure) = &*last_failure
            && failure.at > asked
        {
            return Err(failure.error.clone());
        }

        self.hang_up();
        let window = self.link.lock().window();
        let outcome = self.dialer.dial_with(&self.ticket, window).await;

        *last_failure = outcome.as_ref().err().map(|error| FailedDial {
            at: Instant::now(),
            error: error.clone(),
        });
        self.link.lock().connection = outcome.clone().ok();
        outcome
    }

    /// Sends `request` on a new stream and reads the first reply, within `deadline` of being
    /// connected. A connection that turns out to be dead is replaced once.
    pub async fn open(
        &self,
        request: &Request,
        body: Bytes,
        deadline: Duration,
        reply_cap: usize,
    ) -> Result<(Channel, Reply, Vec<u8>), Error> {
        if let Some(prover) = &self.prover {
            let channel = self.serve_locally(prover.clone(), deadline);
            return ask_locally(channel, request, body, reply_cap).await;
        }

        let mut may_be_stale = self.link.lock().connection.is_some();

        loop {
            let connection = self.connection().await?;
            match exchange(&connection, request, body.clone(), deadline, reply_cap).await {
                Err(Error::Unreachable(_)) if may_be_stale => may_be_stale = false,
                outcome => return outcome,
            }
        }
    }

    /// Gives the owner's end of a new request.
    fn serve_locally(&self, prover: Arc<dyn Prover>, deadline: Duration) -> Channel {
        let [ours, theirs] = Channel::pair(deadline);
        let mut closed = self.dialer.closed.subscribe();

        self.dialer.runtime.spawn(async move {
            tokio::select! {
                biased;
                _ = closed.wait_for(|&is_closed| is_closed) => {}
                () = prover.serve(theirs) => {}
            }
        });
        ours
    }

    /// Waits while the link is still carrying what was sent on a finished `channel`.
    pub async fn await_delivery(&self, channel: &mut Channel) {
        if let Some(connection) = self.live() {
            channel.await_delivery(&connection).await;
        }
    }

    /// A request that has one reply.
    pub async fn call(
        &self,
        request: &Request,
        body: Bytes,
        deadline: Duration,
        reply_cap: usize,
    ) -> Result<(Reply, Vec<u8>), Error> {
        let (mut channel, reply, body) = self.open(request, body, deadline, reply_cap).await?;
        channel.drain();
        Ok((reply, body))
    }
}

async fn ask_locally(
    mut channel: Channel,
    request: &Request,
    body: Bytes,
    reply_cap: usize,
) -> Result<(Channel, Reply, Vec<u8>), Error> {
    let sent = channel.send(request, body).await;
    let (reply, body) = channel.reply(reply_cap).await?;
    sent?;
    Ok((channel, reply, body))
}

/// A short request and a short reply, such as a challenge and its answer, share one deadline. Long
/// ones have it anew whenever they make progress.
async fn exchange(
    connection: &Connection,
    request: &Request,
    body: Bytes,
    deadline: Duration,
    reply_cap: usize,
) -> Result<(Channel, Reply, Vec<u8>), Error> {
    let is_short = body.len().max(reply_cap) <= limits::PROGRESS;
    let work = async {
        let open = async { connection.open_bi().await.map_err(lost) };
        let mut channel = Channel::new(within(deadline, open).await?, deadline);
        let has_a_long_body = body.len() > limits::PROGRESS;

        let sent = channel.send(request, body).await;
        if !request.is_followed_by_more() {
            channel.finish();
            if has_a_long_body {
                channel.await_delivery(connection).await;
            }
        }

        // A node that stopped listening has usually said why.
        let (reply, body) = channel.reply(reply_cap).await?;
        sent?;
        Ok((channel, reply, body))
    };

    if is_short {
        within(deadline, work).await
    } else {
        work.await
    }
}

impl Channel {
    /// Reads a reply with a body of at most `cap` bytes. A denial is an error.
    pub async fn reply(&mut self, cap: usize) -> Result<(Reply, Vec<u8>), Error> {
        let (reply, length) = self.head(limits::REPLY_HEAD).await?;
        if let Reply::Denied(denial) = reply {
            return Err(Error::Denied(denial));
        }

        let body = self.body(length, cap).await?;
        Ok((reply, body))
    }
}
