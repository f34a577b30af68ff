//! Shares: each replica has other symbols of a fountain code, and any few restore the volume.

use por::{Geometry, Spreading};

use super::interface::{Held, Keeping, count_nodes, count_shares};
use crate::replica::Replica;

impl Keeping for Spreading {
    fn describe(&self, wanted: u8) -> String {
        format!("spread {}/{wanted}", self.needed)
    }

    fn replica_bytes(&self, bytes: u64) -> u64 {
        Spreading { bytes, ..*self }.share_bytes()
    }

    fn whole(&self, _replica: Geometry) -> Geometry {
        Geometry::new(self.bytes)
    }

    fn needed(&self) -> usize {
        self.needed.into()
    }

    fn count_distinct(&self, replicas: &[&Replica]) -> usize {
        count_shares(replicas).min(count_nodes(replicas))
    }

    /// The lowest number that no replica has.
    fn fresh_share(&self, held: &[Held]) -> Option<u8> {
        let is_taken = |number: u8| {
            held.iter()
                .any(|one| one.replica.share_number() == Some(number))
        };
        (0..=u8::MAX).find(|&number| !is_taken(number))
    }
}
