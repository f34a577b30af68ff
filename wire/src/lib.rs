//! Carries the messages of `proto` over QUIC, with mutual TLS on pinned keys. All of `proto` is
//! offered here too, so that whoever speaks to a peer needs one crate.

mod client;
mod frame;
mod quic;
mod tls;

pub use client::{Client, Dialer, Traffic};
pub use frame::Channel;
pub use proto::*;
pub use quic::{Farewell, Listener, listen, peer};
pub use tls::{provider, share_crypto};
