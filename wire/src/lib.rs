//! How owners and nodes name each other and what they say: identities, tickets, messages and
//! the QUIC set-up.

mod client;
mod error;
mod frame;
mod id;
mod identity;
pub mod keyfile;
pub mod limits;
mod message;
mod quic;
pub mod text;
mod ticket;
mod tls;

pub use client::{Client, Dialer, Traffic};
pub use error::Error;
pub use frame::{Channel, decode, encode};
pub use id::{Id, random};
pub use identity::{Identity, PeerId};
pub use message::{Denial, Reason, Reply, Request, Target};
pub use quic::{Farewell, listen, peer};
pub use ticket::{Address, Ticket};
pub use tls::share_crypto;
