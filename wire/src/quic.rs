//! Sockets and QUIC endpoints.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use proto::{Identity, PeerId, limits};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    Connection, Endpoint, EndpointConfig, Incoming, MtuDiscoveryConfig, ServerConfig,
    TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;
use rustls::pki_types::CertificateDer;
use socket2::{Domain, Socket, Type};

use crate::tls;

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

/// Whether the first link towards `peer` takes large packets.
#[cfg(target_os = "linux")]
fn takes_jumbo(peer: SocketAddr) -> bool {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
    let mtu = Socket::new(Domain::for_address(peer), Type::DGRAM, None).and_then(|socket| {
        socket.connect(&peer.into())?;
        Ok(if peer.is_ipv6() {
            ipv6_mtu(&socket)
        } else {
            ip_mtu(&socket)
        }?)
    });
    mtu.is_ok_and(|mtu| mtu >= u32::from(limits::JUMBO) + 48)
}

#[cfg(not(target_os = "linux"))]
fn takes_jumbo(_: SocketAddr) -> bool {
    false
}

/// Much of QUIC's cost is for each packet, so large ones are used within a machine, and tried on
/// a private network that has them. Elsewhere the probes would only add to an audit's traffic.
fn size_packets(config: &mut TransportConfig, peer: SocketAddr) {
    let ip = peer.ip().to_canonical();
    let private = match ip {
        IpAddr::V4(ip) => ip.is_private(),
        IpAddr::V6(ip) => ip.is_unique_local(),
    };
    if (private || ip.is_loopback()) && takes_jumbo(peer) {
        let mut search = MtuDiscoveryConfig::default();
        search.upper_bound(limits::JUMBO).minimum_change(200);
        config.mtu_discovery_config(Some(search));
        if ip.is_loopback() {
            config.initial_mtu(limits::JUMBO);
        }
    }
}

pub(crate) fn transport(window: u32, streams: u32, peer: Option<SocketAddr>) -> TransportConfig {
    let mut config = TransportConfig::default();
    peer.into_iter()
        .for_each(|peer| size_packets(&mut config, peer));
    config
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
    Endpoint::new(config, server, socket.into(), Arc::new(quinn::TokioRuntime))
}

/// How a node takes calls. Connections start with narrow windows and few streams; the node widens
/// them once it knows who is calling.
fn serving(identity: &Identity) -> io::Result<ServerConfig> {
    let tls = tls::server(identity).map_err(io::Error::other)?;
    let mut server = ServerConfig::with_crypto(Arc::new(
        QuicServerConfig::try_from(tls).map_err(io::Error::other)?,
    ));
    server.transport_config(Arc::new(transport(limits::NARROW_WINDOW, 64, None)));
    server
        .max_incoming(1024)
        .incoming_buffer_size(64 << 10)
        .incoming_buffer_size_total(16 << 20);
    Ok(server)
}

/// A node's endpoint, and what fits each call that comes to it.
pub struct Listener {
    pub endpoint: Endpoint,
    server: ServerConfig,
}

impl Listener {
    pub async fn answer(&self, incoming: Incoming) -> Result<Connection, quinn::ConnectionError> {
        let mut server = self.server.clone();
        server.transport_config(Arc::new(transport(
            limits::NARROW_WINDOW,
            64,
            Some(incoming.remote_address()),
        )));
        incoming.accept_with(Arc::new(server))?.await
    }
}

pub fn listen(identity: &Identity, address: SocketAddr) -> io::Result<Listener> {
    let server = serving(identity)?;
    // With the same keys after a restart, the node can tell old connections at once that they
    // are gone, and its owners need not wait for a time-out.
    let reset = identity.secret().derive("stateless reset", &[]);
    let ids = por::Stream::new(&por::Seed(
        *identity.secret().derive("connection ids", &[]).expose(),
    ))
    .below(u64::MAX);
    let mut config = EndpointConfig::new(Arc::new(ring::hmac::Key::new(
        ring::hmac::HMAC_SHA256,
        reset.expose(),
    )));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(ids)));
    Ok(Listener {
        endpoint: endpoint(address, config, Some(server.clone()))?,
        server,
    })
}

/// The key that the other side of `connection` has proved.
pub fn peer(connection: &Connection) -> Option<PeerId> {
    let keys = connection
        .peer_identity()?
        .downcast::<Vec<CertificateDer<'static>>>()
        .ok()?;
    tls::peer_id(keys.first()?)
}
