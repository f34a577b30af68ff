//! What QUIC alone can do, with both ends in this process: the peer for challenges, and the limit of a transfer.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use por::Key;
use quinn::Connection;
use tokio::runtime::{Handle, Runtime};
use wire::{Dialer, Identity, Ticket, limits};

use crate::lab::{MIB, quickest, timed};

const TRIPS: u32 = 200_000;

/// The two ends of one connection.
struct Ends {
    caller: Connection,
    called: Connection,
}

async fn connect() -> Result<Ends> {
    let identity = Identity::new(&Key::new([1; 32]));
    let server = wire::listen(&identity, ([127, 0, 0, 1], 0).into())?.endpoint;
    let ticket = Ticket {
        node: identity.id(),
        address: server.local_addr()?.into(),
    };
    let dialer = Dialer::new(&identity, Handle::current(), Duration::from_secs(5));

    let accept = async { anyhow::Ok(server.accept().await.context("no caller")?.await?) };
    let (caller, called) = tokio::join!(dialer.dial(&ticket), accept);
    Ok(Ends {
        caller: caller?,
        called: called?,
    })
}

/// The least of three runs, on one stream.
pub fn seconds_to_send(bytes: u64) -> Result<f64> {
    let runtime = Runtime::new()?;
    let Ends { caller, called } = runtime.block_on(connect())?;
    called.set_receive_window(limits::WIDE_WINDOW.into());

    quickest(3, || {
        let sending = runtime.spawn(send(caller.clone(), bytes));
        let received = runtime.block_on(runtime.spawn(receive(called.clone())))??;
        runtime.block_on(sending)??;
        ensure!(received == bytes, "the stream was cut short");
        Ok(())
    })
}

async fn send(connection: Connection, bytes: u64) -> Result<()> {
    static CHUNK: [u8; MIB as usize] = [0; MIB as usize];

    let (mut stream, _) = connection.open_bi().await?;
    for _ in 0..bytes / MIB {
        stream.write_chunk(CHUNK[..].into()).await?;
    }
    Ok(stream.finish()?)
}

async fn receive(connection: Connection) -> Result<u64> {
    let (_, mut stream) = connection.accept_bi().await?;
    let mut buffer = vec![0; MIB as usize];
    let mut received = 0;
    while let Some(length) = stream.read(&mut buffer).await? {
        received += length as u64;
    }
    Ok(received)
}

/// Round trips a second, with a stream for each.
pub fn rate() -> Result<f64> {
    let runtime = Runtime::new()?;
    let Ends { caller, called } = runtime.block_on(connect())?;
    called.set_max_concurrent_bi_streams(1024u32.into());

    runtime.spawn(async move {
        while let Ok((mut send, mut receive)) = called.accept_bi().await {
            tokio::spawn(async move {
                let message = receive.read_to_end(64).await?;
                send.write_all(&message).await?;
                anyhow::Ok(())
            });
        }
        anyhow::Ok(())
    });

    let trips = runtime.spawn(async move {
        let trip = |_| {
            let connection = caller.clone();
            async move {
                let (mut send, mut receive) = connection.open_bi().await?;
                send.write_all(&[7; 64]).await?;
                send.finish()?;
                receive.read_to_end(64).await?;
                anyhow::Ok(())
            }
        };
        stream::iter(0..TRIPS)
            .map(trip)
            .buffer_unordered(256)
            .try_collect::<()>()
            .await
    });

    let (seconds, outcome) = timed(|| runtime.block_on(trips));
    outcome??;
    Ok(f64::from(TRIPS) / seconds)
}
