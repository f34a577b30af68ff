//! Mirrors: the data is plain files that some other tool keeps in step with a source, and each
//! replica adds only parity and tags.
//!
//! A mirror is someone else's copy. So it stays where it is, it may lag behind, and it is mended for
//! as long as that can be done, however badly it fails.

use por::Geometry;
use proto::PeerId;
use serde::{Deserialize, Serialize};
use snapshot::{State, Time};

use super::interface::{Held, Keeping, count_nodes};
use crate::evidence::Evidence;

/// Where the files of an adopted volume are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Adoption {
    /// The owner's own folder. It is empty if there is none, and one of the mirrors is the source.
    pub source: String,
    pub mirrors: Vec<Site>,
}

/// A folder below one of a node's exports.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub node: PeerId,
    pub export: String,
    pub folder: String,
}

impl Adoption {
    pub fn site(&self, node: PeerId) -> Option<&Site> {
        self.mirrors.iter().find(|site| site.node == node)
    }

    pub(super) fn follow_disk(&mut self, from: PeerId, to: PeerId) {
        for site in self.mirrors.iter_mut().filter(|site| site.node == from) {
            site.node = to;
        }
    }
}

impl Keeping for Adoption {
    fn describe(&self, _wanted: u8) -> String {
        "adopted".into()
    }

    fn describes_its_archive(&self) -> bool {
        true
    }

    fn blocks_in_place(&self, replica: Geometry) -> u64 {
        replica.data_blocks()
    }

    fn hides_its_files(&self) -> bool {
        false
    }

    fn fits_on(&self, node: PeerId) -> bool {
        self.site(node).is_some()
    }

    fn can_move(&self) -> bool {
        false
    }

    /// One that fails has damaged files, and needs its parity to have them mended.
    fn is_worthless(&self, _evidence: &Evidence) -> bool {
        false
    }

    /// New parity is of use only once the files are right.
    fn is_past_mending(&self, evidence: &Evidence) -> bool {
        let has_right_files = evidence.in_step && !evidence.damaged;
        evidence.written_off || evidence.exposed && has_right_files
    }

    fn is_catching_up(&self, evidence: &Evidence) -> bool {
        !evidence.in_step
    }

    fn can_take_over(&self, _state: State) -> bool {
        true
    }

    /// New parity would not bring back a file.
    fn is_audited_before_reuse(&self) -> bool {
        false
    }

    fn can_be_reused(&self, held: &[Held], wanted: u8, _wall: Time) -> bool {
        let usable = held.iter().filter(|held| !held.evidence.written_off);
        count_nodes(&Vec::from_iter(usable.map(|held| held.replica))) >= wanted.into()
    }
}
