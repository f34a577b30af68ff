//! How owners and nodes name each other and what they say: identities, tickets, messages and
//! the QUIC set-up.

mod client;
mod codec;
mod error;
mod frame;
mod id;
mod identity;
pub mod keyfile;
pub mod limits;
mod message;
mod mirror;
mod pass;
mod quic;
pub mod text;
mod ticket;
mod tls;

pub use client::{Client, Dialer, Traffic};
pub use codec::{decode, encode};
pub use error::Error;
pub use frame::Channel;
pub use id::{Id, Target, fill_random, random};
pub use identity::{Identity, PeerId};
pub use message::{Denial, GuestRequest, Reason, Reply, Request};
pub use mirror::{Amiss, FilePage, Member, Mirror, is_plain};
pub use pass::{Pass, Terms};
pub use quic::{Farewell, Listener, listen, peer};
pub use ticket::{Address, Ticket};
pub use tls::{provider, share_crypto};
