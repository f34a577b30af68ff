//! Checks what a node has kept of an upload, parcel by parcel, against the source as it is now.

use std::collections::VecDeque;

use crate::fleet::{NodeResult, Uploading};

/// A digest can be made only from all of a parcel, and only once its nonce is known.
#[derive(Default)]
pub(super) struct Proof {
    nonce: [u8; 32],
    /// Of the parcels that come next.
    digests: VecDeque<[u8; 32]>,
}

impl Proof {
    /// Whether the node's next parcel is just this one.
    pub(super) async fn covers(
        &mut self,
        stream: &mut Uploading,
        parcel: &[u8],
    ) -> NodeResult<bool> {
        if self.digests.is_empty() {
            self.nonce = wire::random();
            self.digests = stream.prove_held(self.nonce).await?.into();
        }

        let given = self.digests.pop_front();
        Ok(given.is_some_and(|given| blake3::keyed_hash(&self.nonce, parcel) == given))
    }
}
