//! A UDP relay on loopback that is a link of some length and speed, and may lose packets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use por::{Seed, Stream};

/// Of IP and UDP.
const HEADERS: usize = 28;

/// A packet that would wait longer for its turn is dropped.
const LONGEST_QUEUE: Duration = Duration::from_millis(80);

#[derive(Clone, Copy)]
pub struct Link {
    pub round_trip: Duration,
    pub megabits: f64,
    pub lost_per_mille: u64,
}

struct Packet {
    due: Instant,
    bytes: Vec<u8>,
}

impl Link {
    /// Gives the address to use in place of the `server`'s. It serves one client at a time.
    pub fn before(self, server: SocketAddr) -> io::Result<SocketAddr> {
        let front = Arc::new(UdpSocket::bind("127.0.0.1:0")?);
        let back = Arc::new(UdpSocket::bind("127.0.0.1:0")?);
        let address = front.local_addr()?;

        let client = Arc::new(Mutex::new(address));
        let server = Arc::new(Mutex::new(server));
        let up = End {
            socket: front,
            peer: client,
        };
        let down = End {
            socket: back,
            peer: server,
        };
        self.carry(up.clone(), down.clone());
        self.carry(down, up);
        Ok(address)
    }

    fn carry(self, from: End, to: End) {
        let (sender, on_the_way) = channel::<Packet>();
        thread::spawn(move || {
            let mut chance = Stream::new(&Seed([4; 32]));
            let mut buffer = [0; 2000];
            let mut free_at = Instant::now();

            while let Ok((length, peer)) = from.socket.recv_from(&mut buffer) {
                if let Ok(mut known) = from.peer.lock() {
                    *known = peer;
                }
                let now = Instant::now();
                if free_at > now + LONGEST_QUEUE || chance.below(1000) < self.lost_per_mille {
                    continue;
                }

                let bits = 8.0 * (length + HEADERS) as f64;
                free_at = free_at.max(now) + Duration::from_secs_f64(bits / self.megabits / 1e6);
                let packet = Packet {
                    due: free_at + self.round_trip / 2,
                    bytes: buffer[..length].to_vec(),
                };
                if sender.send(packet).is_err() {
                    break;
                }
            }
        });

        thread::spawn(move || {
            for Packet { due, bytes } in on_the_way {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                if let Ok(peer) = to.peer.lock() {
                    let _ = to.socket.send_to(&bytes, *peer);
                }
            }
        });
    }
}

/// A socket of the relay, and whoever last sent to it.
#[derive(Clone)]
struct End {
    socket: Arc<UdpSocket>,
    peer: Arc<Mutex<SocketAddr>>,
}
