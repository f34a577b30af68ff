//! A TCP relay on loopback that makes a server seem far away.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::sync_channel;
use std::thread;
use std::time::{Duration, Instant};

/// Each way.
const DELAY: Duration = Duration::from_millis(15);

/// A connection has up to 4 MiB on its way, as with Linux's default buffers.
const CHUNK: usize = 128 << 10;
const CHUNKS: usize = 32;

fn carry(mut from: TcpStream, mut to: TcpStream) {
    let (sender, on_the_way) = sync_channel::<(Instant, Vec<u8>)>(CHUNKS);
    thread::spawn(move || {
        let mut buffer = vec![0; CHUNK];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if sender
                .send((Instant::now() + DELAY, buffer[..count].to_vec()))
                .is_err()
            {
                break;
            }
        }
    });

    thread::spawn(move || {
        for (due, bytes) in on_the_way {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Write)
    });
}

fn join(caller: TcpStream, server: SocketAddr) -> io::Result<()> {
    let server = TcpStream::connect(server)?;
    caller.set_nodelay(true)?;
    server.set_nodelay(true)?;
    carry(caller.try_clone()?, server.try_clone()?);
    carry(server, caller);
    Ok(())
}

/// Gives the address to use in place of the `server`'s.
pub fn before(server: SocketAddr) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let _ = join(caller, server);
        }
    });
    Ok(address)
}
