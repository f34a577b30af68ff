//! Hands the system up to 64 KiB of packets in one call.
//!
//! quinn sends ten packets a call, and twenty each time that it is polled. At 1,500 bytes the calls then cost
//! more than the cipher, at both ends. So its drivers are polled a few times in a row, and what they send
//! meanwhile is joined. No packet waits for longer than those polls take.

use std::future::poll_fn;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quinn::udp::{EcnCodepoint, RecvMeta, Transmit};
use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};

/// What one call takes, whatever the headers are.
const MOST_BYTES: usize = 65_000;
/// Polls in a row, after which other tasks have their turn.
const MOST_POLLS: usize = 4;

/// Tokio, for one endpoint.
#[derive(Debug, Default)]
pub(crate) struct BatchingRuntime {
    socket: OnceLock<Weak<BatchingSocket>>,
}

#[derive(Debug)]
struct BatchingSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    batch: Mutex<Batch>,
}

/// Packets that have not left yet. All are of one size.
#[derive(Debug, Default)]
struct Batch {
    route: Option<Route>,
    packets: Vec<u8>,
    /// How many transmits have ever joined.
    joined: u64,
}

/// All that the packets of one call have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Route {
    destination: SocketAddr,
    source: Option<IpAddr>,
    ecn: Option<EcnCodepoint>,
    packet_bytes: usize,
}

impl Route {
    /// `None` unless it has several packets and all are full, as in the midst of a transfer.
    fn of(transmit: &Transmit) -> Option<Route> {
        let packet_bytes = transmit.segment_size?;
        let route = Route {
            destination: transmit.destination,
            source: transmit.src_ip,
            ecn: transmit.ecn,
            packet_bytes,
        };
        transmit
            .contents
            .len()
            .is_multiple_of(packet_bytes)
            .then_some(route)
    }
}

impl BatchingSocket {
    /// The batch stays only if the socket has no room for it.
    fn send(&self, batch: &mut Batch) -> io::Result<()> {
        let Some(route) = batch.route else {
            return Ok(());
        };
        let sent = self.inner.try_send(&Transmit {
            destination: route.destination,
            ecn: route.ecn,
            contents: &batch.packets,
            segment_size: Some(route.packet_bytes),
            src_ip: route.source,
        });

        if !is_blocked(&sent) {
            batch.route = None;
            batch.packets.clear();
        }
        sent
    }

    /// Sends what waits, or has the task woken once there is room. Any other failure is a loss to QUIC.
    fn flush(&self, room: &mut Pin<Box<dyn UdpPoller>>, context: &mut Context) {
        while is_blocked(&self.send(&mut self.batch.lock())) {
            if !matches!(room.as_mut().poll_writable(context), Poll::Ready(Ok(()))) {
                return;
            }
        }
    }

    /// Polls a `driver` for as long as it adds to the batch.
    fn gather(&self, driver: &mut BoxFuture<()>, context: &mut Context) -> Poll<()> {
        for _ in 0..MOST_POLLS {
            let before = self.batch.lock().joined;
            if driver.as_mut().poll(context).is_ready() {
                return Poll::Ready(());
            }
            if self.batch.lock().joined == before {
                break;
            }
        }
        Poll::Pending
    }
}

fn is_blocked(sent: &io::Result<()>) -> bool {
    matches!(sent, Err(error) if error.kind() == io::ErrorKind::WouldBlock)
}

impl AsyncUdpSocket for BatchingSocket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let mut batch = self.batch.lock();
        let Some(route) = Route::of(transmit) else {
            self.send(&mut batch)?;
            drop(batch);
            return self.inner.try_send(transmit);
        };

        let room = MOST_BYTES.min(self.inner.max_transmit_segments() * route.packet_bytes);
        if batch.route != Some(route) || batch.packets.len() + transmit.contents.len() > room {
            self.send(&mut batch)?;
        }
        // A copy is of no use where nothing could be added to it.
        if batch.route.is_none() && 2 * transmit.contents.len() > room {
            drop(batch);
            return self.inner.try_send(transmit);
        }

        batch.route = Some(route);
        batch.packets.extend_from_slice(transmit.contents);
        batch.joined += 1;
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(context, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

impl Runtime for BatchingRuntime {
    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        let socket = Arc::new(BatchingSocket {
            inner: TokioRuntime.wrap_udp_socket(socket)?,
            batch: Mutex::default(),
        });

        let kept = self.socket.set(Arc::downgrade(&socket));
        kept.map_err(|_| io::Error::other("an endpoint has only one socket"))?;
        Ok(socket)
    }

    fn spawn(&self, mut driver: BoxFuture<'static, ()>) {
        let Some(socket) = self.socket.get().and_then(Weak::upgrade) else {
            return TokioRuntime.spawn(driver);
        };
        let mut room = socket.clone().create_io_poller();

        TokioRuntime.spawn(Box::pin(poll_fn(move |context| {
            let outcome = socket.gather(&mut driver, context);
            socket.flush(&mut room, context);
            outcome
        })));
    }

    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(deadline)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::Waker;

    use por::{Seed, Stream};

    use super::*;

    /// A packet, and the port that it went to.
    type Packet = (u16, Vec<u8>);

    #[derive(Debug, Default)]
    struct Recorder {
        is_full: Arc<AtomicBool>,
        calls: Mutex<Vec<Vec<Packet>>>,
    }

    #[derive(Debug)]
    struct Room(Arc<AtomicBool>);

    fn packets(transmit: &Transmit) -> Vec<Packet> {
        let size = transmit.segment_size.unwrap_or(transmit.contents.len());
        let port = transmit.destination.port();
        transmit
            .contents
            .chunks(size)
            .map(|packet| (port, packet.to_vec()))
            .collect()
    }

    impl UdpPoller for Room {
        fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
            if self.0.load(Relaxed) {
                Poll::Pending
            } else {
                Poll::Ready(Ok(()))
            }
        }
    }

    impl AsyncUdpSocket for Recorder {
        fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
            if self.is_full.load(Relaxed) {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            assert!(transmit.contents.len() <= MOST_BYTES && packets(transmit).len() <= 64);
            self.calls.lock().push(packets(transmit));
            Ok(())
        }

        fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
            Box::pin(Room(self.is_full.clone()))
        }

        fn poll_recv(
            &self,
            _: &mut Context,
            _: &mut [IoSliceMut],
            _: &mut [RecvMeta],
        ) -> Poll<io::Result<usize>> {
            Poll::Pending
        }

        fn local_addr(&self) -> io::Result<SocketAddr> {
            Err(io::ErrorKind::Unsupported.into())
        }

        fn max_transmit_segments(&self) -> usize {
            64
        }
    }

    #[test]
    fn packets_are_joined_and_none_is_lost_changed_or_overtaken() {
        let recorder = Arc::new(Recorder::default());
        let socket = Arc::new(BatchingSocket {
            inner: recorder.clone(),
            batch: Mutex::default(),
        });
        let mut room = socket.clone().create_io_poller();
        let mut context = Context::from_waker(Waker::noop());

        let mut stream = Stream::new(&Seed([1; 32]));
        let mut accepted = Vec::new();
        for _ in 0..2000 {
            let size = [1452, 1452, 1452, 1452, 1452, 200, 200, 6400][stream.below(8) as usize];
            let length =
                [10 * size, 10 * size, 10 * size, 3 * size + 7, 90][stream.below(5) as usize];
            let transmit = Transmit {
                destination: ([127, 0, 0, 1], 1 + u16::from(stream.below(10) == 0)).into(),
                ecn: None,
                contents: &stream.bytes(length),
                segment_size: (length > size).then_some(size),
                src_ip: None,
            };

            recorder.is_full.store(stream.below(5) == 0, Relaxed);
            if socket.try_send(&transmit).is_ok() {
                accepted.extend(packets(&transmit));
            }
            if stream.below(8) == 0 {
                socket.flush(&mut room, &mut context);
            }
        }
        recorder.is_full.store(false, Relaxed);
        socket.flush(&mut room, &mut context);

        let calls = recorder.calls.lock();
        assert!(calls.concat() == accepted);
        assert!(calls.iter().any(|call| call.len() == 40));
    }
}
