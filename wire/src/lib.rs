//! Carries the messages of `proto` over QUIC, with mutual TLS on pinned keys. All of `proto` is
//! offered here too, so that whoever speaks to a peer needs one crate.

mod batching;
mod client;
mod congestion;
mod frame;
mod local;
mod pipe;
mod quic;
mod tls;
mod traffic;

pub use client::{Client, Dialer};
pub use frame::Channel;
pub use local::{Prover, Stores};
pub use proto::*;
pub use quic::{Farewell, Listener, listen, peer, udp_advice, udp_buffer};
pub use tls::{provider, share_crypto};
pub use traffic::Traffic;
