//! The peer for challenges: a bare quinn echo, with a stream for each round trip.

use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use por::Key;
use wire::{Dialer, Identity, Ticket};

use crate::lab::timed;

const TRIPS: u32 = 200_000;

/// Round trips a second.
pub fn rate() -> Result<f64> {
    let runtime = tokio::runtime::Runtime::new()?;
    let identity = Identity::new(&Key::new([1; 32]));
    let _inside = runtime.enter();

    let server = wire::listen(&identity, ([127, 0, 0, 1], 0).into())?.endpoint;
    let ticket = Ticket {
        node: identity.id(),
        address: server.local_addr()?.into(),
    };

    runtime.spawn(async move {
        let connection = server.accept().await.context("no caller")?.await?;
        connection.set_max_concurrent_bi_streams(1024u32.into());

        while let Ok((mut send, mut receive)) = connection.accept_bi().await {
            tokio::spawn(async move {
                let message = receive.read_to_end(64).await?;
                send.write_all(&message).await?;
                anyhow::Ok(())
            });
        }
        anyhow::Ok(())
    });

    let dialer = Dialer::new(&identity, runtime.handle().clone(), Duration::from_secs(5));
    let connection = runtime.block_on(dialer.dial(&ticket))?;

    let trips = runtime.spawn(async move {
        let trip = |_| {
            let connection = connection.clone();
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
