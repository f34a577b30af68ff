//! For a store with no node, the owner's own process is the prover. It is asked with the same messages.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use proto::{Export, PeerId, Ticket};

use crate::frame::Channel;
use crate::traffic::Traffic;

/// Makes provers. Only the binary knows both the owner's side and the node's.
pub trait Stores: Send + Sync {
    /// The address of the ticket is a place. Nothing is opened until the first request.
    fn prover(&self, store: &Ticket, exports: &[Export], owner: PeerId) -> Arc<dyn Prover>;
}

pub trait Prover: Send + Sync {
    /// Serves the one request that comes on the channel.
    fn serve(self: Arc<Self>, channel: Channel) -> BoxFuture<'static, ()>;

    /// What it has written to the store and read from it.
    fn traffic(&self) -> Traffic;
}
