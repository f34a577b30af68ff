//! Sockets and QUIC endpoints.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use por::{Seed, Stream};
use proto::{Identity, PeerId, limits};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    Connection, Endpoint, EndpointConfig, Incoming, MtuDiscoveryConfig, ServerConfig,
    TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use rustls::pki_types::CertificateDer;
use socket2::{Domain, Socket, Type};

use crate::batching::BatchingRuntime;
use crate::congestion::LossTolerant;
use crate::tls;

/// Requests in flight on a connection to a node, until the node allows more.
const INITIAL_STREAMS: u32 = 64;

/// Why a connection is closed.
#[derive(Clone, Copy, Debug)]
pub enum Farewell {
    Done = 0,
    NotAllowed = 1,
    TooManyConnections = 2,
}

impl Farewell {
    pub fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }

    pub fn close(self, connection: &Connection) {
        let words: &[u8] = match self {
            Farewell::Done => b"",
            Farewell::NotAllowed => b"this key is not on the node's list of owners",
            Farewell::TooManyConnections => b"this owner has too many connections",
        };
        connection.close(self.code(), words);
    }
}

/// The MTU of the first link towards `peer`.
#[cfg(target_os = "linux")]
fn link_mtu(peer: SocketAddr) -> io::Result<u32> {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};

    let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, None)?;
    socket.connect(&peer.into())?;

    let mtu = if peer.is_ipv6() {
        ipv6_mtu(&socket)?
    } else {
        ip_mtu(&socket)?
    };
    Ok(mtu)
}

#[cfg(not(target_os = "linux"))]
fn link_mtu(_: SocketAddr) -> io::Result<u32> {
    Err(io::ErrorKind::Unsupported.into())
}

fn takes_jumbo(peer: SocketAddr) -> bool {
    /// Of IPv6 and UDP.
    const HEADERS: u32 = 48;

    link_mtu(peer).is_ok_and(|mtu| mtu >= u32::from(limits::JUMBO) + HEADERS)
}

/// Much of QUIC's cost is for each packet, so large ones are used within a machine, and tried on
/// a private network that has them. Elsewhere the probes would only add to an audit's traffic.
fn size_packets(config: &mut TransportConfig, peer: SocketAddr) {
    let ip = peer.ip().to_canonical();
    let private = match ip {
        IpAddr::V4(ip) => ip.is_private(),
        IpAddr::V6(ip) => ip.is_unique_local(),
    };
    let is_near = private || ip.is_loopback();
    if !is_near || !takes_jumbo(peer) {
        return;
    }

    let mut search = MtuDiscoveryConfig::default();
    search.upper_bound(limits::JUMBO).minimum_change(200);
    config.mtu_discovery_config(Some(search));

    if ip.is_loopback() {
        config.initial_mtu(limits::JUMBO);
    }
}

pub(crate) fn transport(window: u32, streams: u32, peer: Option<SocketAddr>) -> TransportConfig {
    let mut config = TransportConfig::default();
    if let Some(peer) = peer {
        size_packets(&mut config, peer);
    }

    config
        .congestion_controller_factory(Arc::new(LossTolerant))
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(limits::WIDE_WINDOW.into())
        .receive_window(window.into())
        .send_window(window.into())
        .send_fairness(false)
        .max_idle_timeout(limits::IDLE.try_into().ok());
    config
}

/// The most that this system gives a UDP socket, for receiving and for sending alike.
pub fn udp_buffer() -> Option<u64> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    socket.set_recv_buffer_size(limits::SOCKET_BUFFER).ok()?;
    socket.set_send_buffer_size(limits::SOCKET_BUFFER).ok()?;

    // Linux doubles what it grants, for its own accounts.
    let granted = socket
        .recv_buffer_size()
        .ok()?
        .min(socket.send_buffer_size().ok()?);
    Some(granted as u64 / 2)
}

/// What to do about a `buffer` that is too small, if it is.
pub fn udp_advice(buffer: u64) -> Option<String> {
    let wanted = limits::SOCKET_BUFFER;
    (buffer < wanted as u64).then(|| {
        format!("run `sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}`, and keep that in /etc/sysctl.d")
    })
}

pub(crate) fn endpoint(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
) -> io::Result<Endpoint> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // Both are wishes: the system may grant less, and everything still works.
    let _ = socket.set_recv_buffer_size(limits::SOCKET_BUFFER);
    let _ = socket.set_send_buffer_size(limits::SOCKET_BUFFER);
    socket.bind(&address.into())?;

    config
        .max_udp_payload_size(limits::JUMBO)
        .map_err(io::Error::other)?;
    Endpoint::new(
        config,
        server,
        socket.into(),
        Arc::new(BatchingRuntime::default()),
    )
}

/// Connections to a node start with narrow windows and few streams; the node widens them once it
/// knows who is calling.
fn server_transport(peer: Option<SocketAddr>) -> Arc<TransportConfig> {
    Arc::new(transport(limits::NARROW_WINDOW, INITIAL_STREAMS, peer))
}

fn server_config(identity: &Identity) -> io::Result<ServerConfig> {
    let tls = tls::server(identity).map_err(io::Error::other)?;
    let crypto = QuicServerConfig::try_from(tls).map_err(io::Error::other)?;

    let mut server = ServerConfig::with_crypto(Arc::new(crypto));
    server.transport_config(server_transport(None));
    server
        .max_incoming(1024)
        .incoming_buffer_size(64 << 10)
        .incoming_buffer_size_total(16 << 20);
    Ok(server)
}

/// With the same keys after a restart, the node can tell old connections at once that they are
/// gone, and its owners need not wait for a time-out.
fn endpoint_config(identity: &Identity) -> EndpointConfig {
    let reset_secret = identity.secret().derive("stateless reset", &[]);
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, reset_secret.expose());

    let id_secret = identity.secret().derive("connection ids", &[]);
    let id_key = Stream::new(&Seed(*id_secret.expose())).below(u64::MAX);

    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config
}

/// A node's endpoint, and what fits each call that comes to it.
pub struct Listener {
    pub endpoint: Endpoint,
    server: ServerConfig,
}

impl Listener {
    pub async fn answer(&self, incoming: Incoming) -> Result<Connection, quinn::ConnectionError> {
        let mut server = self.server.clone();
        server.transport_config(server_transport(Some(incoming.remote_address())));
        incoming.accept_with(Arc::new(server))?.await
    }
}

pub fn listen(identity: &Identity, address: SocketAddr) -> io::Result<Listener> {
    let server = server_config(identity)?;
    let endpoint = endpoint(address, endpoint_config(identity), Some(server.clone()))?;
    Ok(Listener { endpoint, server })
}

/// The key that the other side of `connection` has proved.
pub fn peer(connection: &Connection) -> Option<PeerId> {
    let keys = connection
        .peer_identity()?
        .downcast::<Vec<CertificateDer<'static>>>()
        .ok()?;
    tls::peer_id(keys.first()?)
}
