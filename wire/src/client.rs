//! The owner's end: connects when needed, and counts its traffic.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use proto::{Error, Identity, Reply, Request, Ticket, limits};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, Endpoint};
use rustls::sign::CertifiedKey;
use serde::Serialize;
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::frame::{Channel, lost};
use crate::quic::Farewell;
use crate::tls::KeyCheck;
use crate::{quic, tls};

/// Bytes of UDP payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Traffic>>(all: I) -> Traffic {
        let add = |a: Traffic, b: Traffic| Traffic {
            sent: a.sent + b.sent,
            received: a.received + b.received,
        };
        all.fold(Traffic::default(), add)
    }
}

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

/// One identity's sockets, shared by its connections to all nodes.
pub struct Dialer {
    credentials: Result<Arc<CertifiedKey>, rustls::Error>,
    /// QUIC is driven here, whichever thread asks.
    runtime: Handle,
    patience: Duration,
    /// For IPv4 and for IPv6.
    endpoints: Mutex<[Option<Endpoint>; 2]>,
}

impl Dialer {
    /// A handshake may take `deadline`, or the protocol's own limit if that is less.
    pub fn new(identity: &Identity, runtime: Handle, deadline: Duration) -> Dialer {
        Dialer {
            credentials: tls::credentials(identity),
            runtime,
            patience: deadline.min(limits::CONNECT),
            endpoints: Mutex::default(),
        }
    }

    fn start(&self, address: SocketAddr, check: Arc<KeyCheck>) -> Result<quinn::Connecting, Error> {
        let tls = tls::client(self.credentials.clone().map_err(unreachable)?, check)
            .map_err(unreachable)?;
        let mut config = quinn::ClientConfig::new(Arc::new(
            QuicClientConfig::try_from(tls).map_err(unreachable)?,
        ));
        let mut transport = quic::transport(limits::WIDE_WINDOW, 0, Some(address));
        transport.keep_alive_interval(Some(limits::KEEP_ALIVE));
        config.transport_config(Arc::new(transport));
        let _inside = self.runtime.enter();
        let endpoint = match &mut self.endpoints.lock()[usize::from(address.is_ipv6())] {
            Some(endpoint) => endpoint.clone(),
            empty => {
                let any = if address.is_ipv6() {
                    Ipv6Addr::UNSPECIFIED.into()
                } else {
                    Ipv4Addr::UNSPECIFIED.into()
                };
                let made = quic::endpoint(SocketAddr::new(any, 0), Default::default(), None);
                empty.insert(made.map_err(unreachable)?).clone()
            }
        };
        endpoint
            .connect_with(config, address, "holdfast")
            .map_err(unreachable)
    }

    /// Resolves the ticket's host anew, and tries its addresses side by side.
    pub async fn dial(&self, ticket: &Ticket) -> Result<Connection, Error> {
        let name = ticket.address.as_str();
        let addresses: Vec<SocketAddr> =
            match timeout(limits::CONNECT, tokio::net::lookup_host(name)).await {
                Ok(Ok(addresses)) => addresses.take(8).collect(),
                Ok(Err(error)) => {
                    return Err(unreachable(format!("cannot resolve {name}: {error}")));
                }
                Err(_) => return Err(unreachable(format!("resolving {name} took too long"))),
            };
        let check = Arc::new(KeyCheck {
            pinned: Some(ticket.node),
            ..Default::default()
        });
        let attempt = async |address: &SocketAddr| {
            let outcome = match self.start(*address, check.clone()) {
                Ok(connecting) => timeout(self.patience, connecting)
                    .await
                    .map(|done| done.map_err(lost)),
                Err(error) => Ok(Err(error)),
            };
            let silence = || unreachable(format!("no answer in {:?}", self.patience));
            outcome
                .unwrap_or_else(|_| Err(silence()))
                .map_err(|error| (*address, error))
        };
        let (mut attempts, mut tried) = (
            FuturesUnordered::from_iter(addresses.iter().map(attempt)),
            Vec::new(),
        );
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok(connection) => return Ok(connection),
                Err((address, Error::Unreachable(cause))) => {
                    tried.push(format!("UDP {address}: {cause}"))
                }
                Err((_, other)) => return Err(other),
            }
        }
        let named = if name.parse::<SocketAddr>().is_ok() {
            String::new()
        } else {
            format!("{name} as ")
        };
        let nobody = || unreachable(format!("tried {named}{}", tried.join(", ")));
        Err(check
            .impostor
            .get()
            .map_or_else(nobody, |&id| Error::WrongIdentity(id)))
    }

    /// Tells every node that this process is leaving.
    pub fn close(&self) {
        self.endpoints
            .lock()
            .iter()
            .flatten()
            .for_each(|endpoint| endpoint.close(Farewell::Done.code(), b""));
    }
}

#[derive(Default)]
struct Line {
    connection: Option<Connection>,
    /// Of the connections before this one.
    earlier: Traffic,
}

/// The way to one node.
pub struct Client {
    dialer: Arc<Dialer>,
    ticket: Ticket,
    line: Mutex<Line>,
    /// Held while dialling. Those who waited for a dial that failed share its error.
    dialling: tokio::sync::Mutex<Option<(Instant, Error)>>,
}

impl Client {
    pub fn new(dialer: Arc<Dialer>, ticket: Ticket) -> Client {
        Client {
            dialer,
            ticket,
            line: Mutex::default(),
            dialling: Default::default(),
        }
    }

    pub fn ticket(&self) -> &Ticket {
        &self.ticket
    }

    pub fn traffic(&self) -> Traffic {
        let line = self.line.lock();
        line.connection
            .iter()
            .map(traffic_of)
            .chain([line.earlier])
            .sum()
    }

    /// Lets the connection close once the requests on it have ended.
    pub fn hang_up(&self) {
        let mut line = self.line.lock();
        line.earlier = line
            .connection
            .take()
            .iter()
            .map(traffic_of)
            .chain([line.earlier])
            .sum();
    }

    pub fn is_connected(&self) -> bool {
        self.live().is_some()
    }

    fn live(&self) -> Option<Connection> {
        self.line
            .lock()
            .connection
            .clone()
            .filter(|connection| connection.close_reason().is_none())
    }

    /// Connects, unless that is done. A node that does not list this owner says so only later.
    pub async fn connect(&self) -> Result<(), Error> {
        self.connection().await.map(drop)
    }

    async fn connection(&self) -> Result<Connection, Error> {
        if let Some(connection) = self.live() {
            return Ok(connection);
        }
        let asked = Instant::now();
        let mut failure = self.dialling.lock().await;
        match (self.live(), &*failure) {
            (Some(connection), _) => return Ok(connection),
            (_, Some((when, error))) if *when > asked => return Err(error.clone()),
            _ => self.hang_up(),
        }
        let outcome = self.dialer.dial(&self.ticket).await;
        *failure = outcome
            .as_ref()
            .err()
            .map(|error| (Instant::now(), error.clone()));
        self.line.lock().connection = outcome.clone().ok();
        outcome
    }

    /// Sends `request` on a new stream and reads the first reply, all within `deadline` of being
    /// connected. A connection that turns out to be dead is replaced once.
    pub async fn open(
        &self,
        request: &Request,
        body: Bytes,
        deadline: Duration,
        reply_cap: usize,
    ) -> Result<(Channel, Reply, Vec<u8>), Error> {
        let mut may_be_stale = self.line.lock().connection.is_some();
        loop {
            let connection = self.connection().await?;
            let exchange = async {
                let mut channel = Channel::new(connection.open_bi().await.map_err(lost)?, deadline);
                let sent = channel.send(request, body.clone()).await;
                if !matches!(request, Request::Upload(_) | Request::Adopt(_)) {
                    channel.finish();
                }
                // A node that stopped listening has usually said why.
                let (reply, body) = channel.reply(reply_cap).await?;
                sent.map(|()| (channel, reply, body))
            };
            match timeout(deadline, exchange)
                .await
                .unwrap_or(Err(Error::Late))
            {
                Err(Error::Unreachable(_)) if std::mem::take(&mut may_be_stale) => {}
                outcome => return outcome,
            }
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

impl Channel {
    /// Reads a reply with a body of at most `cap` bytes. A denial is an error.
    pub async fn reply(&mut self, cap: usize) -> Result<(Reply, Vec<u8>), Error> {
        match self.head(limits::REPLY_HEAD).await? {
            (Reply::Denied(denial), _) => Err(Error::Denied(denial)),
            (reply, length) => Ok((reply, self.body(length, cap).await?)),
        }
    }
}
