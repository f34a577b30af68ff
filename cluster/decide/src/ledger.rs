//! What an owner tells its nodes, so that every other catalog of the same key learns it too.
//!
//! A fact is never taken back, so records can arrive in any order, twice, or merged. A thief of the
//! key can write them as well, so no fact ever frees anything.

use std::collections::BTreeSet;

use common::Version;
use proto::Id;
use serde::{Deserialize, Serialize};
use snapshot::Time;

/// A record is closed once it has this many bytes of facts.
pub const FULL_RECORD: usize = 128 << 10;

/// Variants are numbered in the stored form by their order here.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fact {
    /// This version was removed, or this volume or replica is about to be freed.
    Dropped(Id),
    /// This replica's node, or some node of this volume, may have learned about its stripes.
    Exposed(Id),
    /// This replica's mirror was once proven to hold every byte.
    Proven(Id),
    Stored(Notice),
}

/// Tells a node that holds part of an archive of a version whose record lies elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Notice {
    pub version: Id,
    pub archive: String,
    pub created: Time,
    pub volumes: Vec<Id>,
}

impl From<&Version> for Notice {
    fn from(version: &Version) -> Notice {
        Notice {
            version: version.id,
            archive: version.archive.clone(),
            created: version.created,
            volumes: version.volumes.clone(),
        }
    }
}

/// Some facts. On a node they are postcard in an envelope.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record(pub Vec<Fact>);

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::new()).expect("facts always serialize")
}

impl Record {
    /// As few records as hold all the `facts`.
    pub fn holding(facts: BTreeSet<Fact>) -> Vec<Record> {
        let mut records = Vec::new();
        let mut open = Record::default();
        let mut bytes = 0;

        for fact in facts {
            bytes += encode(&fact).len();
            open.0.push(fact);
            if bytes >= FULL_RECORD {
                records.push(std::mem::take(&mut open));
                bytes = 0;
            }
        }
        records.extend((bytes > 0).then_some(open));
        records
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Record> {
        postcard::from_bytes(bytes).ok()
    }
}
